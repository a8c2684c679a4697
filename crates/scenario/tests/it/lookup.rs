//! Where scripts are found.

use dadtkv_scenario::{Problems, Scenario};

use crate::folder::{BASE, Folder, assert_only};

fn load(folder: &Folder, written: &str) -> Result<Scenario, Problems> {
    let config = folder.write("here/configuration.txt", BASE.replace("idle.txt", written));
    Scenario::load(&config, &[folder.path("first"), folder.path("second")])
}

fn folder_of_scripts() -> Folder {
    let folder = Folder::new();
    for name in [
        "here/a.txt",
        "here/bare",
        "here/both",
        "here/both.txt",
        "here/my scripts/a.txt",
        "here/my scripts.txt",
        "here/C#/a.txt",
        "first/a.txt",
        "first/b.txt",
        "second/b.txt",
        "second/deep/a.txt",
    ] {
        folder.write(name, "S");
    }
    folder
}

#[test]
fn a_path_is_found_as_written() {
    let folder = folder_of_scripts();
    for (written, found) in [
        ("a.txt", "here/a.txt"),
        ("a", "here/a.txt"),
        ("bare.txt", "here/bare"),
        ("both", "here/both"),
        ("both.txt", "here/both.txt"),
        ("b", "first/b.txt"),
        ("deep/a", "second/deep/a.txt"),
        ("my scripts", "here/my scripts.txt"),
        ("my scripts/a.txt   # note", "here/my scripts/a.txt"),
        ("“my scripts/a.txt”", "here/my scripts/a.txt"),
        (r".\my scripts\a", "here/my scripts/a.txt"),
        (r"C#\a.txt", "here/C#/a.txt"),
        ("a.txt#note", "here/a.txt"),
        (folder.path("second/b.txt").to_str().unwrap(), "second/b.txt"),
    ] {
        let scenario = load(&folder, written).unwrap();
        assert_eq!(scenario.clients[0].script_path, folder.path(found), "{written}");
        assert_eq!(scenario.warnings, []);
    }
}

#[test]
fn the_working_folder_is_searched() {
    // Tests run in the crate's folder. Its manifest is no script, so the errors show that it was found.
    let problems = load(&Folder::new(), "Cargo.toml").unwrap_err();
    assert_eq!(problems.problems[0].file, "Cargo.toml");
}

#[test]
fn a_path_from_another_machine_is_matched_by_its_longest_tail() {
    let folder = folder_of_scripts();
    for (written, found) in [
        (r"C:\Users\some one\my scripts\a.txt", "here/my scripts/a.txt"),
        (r"\\server\share\a", "here/a.txt"),
        ("/no/such/deep/a.txt", "second/deep/a.txt"),
        ("~/b", "first/b.txt"),
    ] {
        let scenario = load(&folder, written).unwrap();
        assert_eq!(scenario.clients[0].script_path, folder.path(found), "{written}");
        assert_only(&scenario.warnings, Some(4), found);
    }
}

#[test]
fn a_missing_script_is_named() {
    let folder = folder_of_scripts();
    for written in ["absent", "elsewhere/a.txt", r"C:\absent.txt", "deep"] {
        let problems = load(&folder, written).unwrap_err();
        assert_only(&problems.problems, Some(4), &format!("cannot find the script `{written}`"));
    }
}

#[test]
fn a_shared_script_is_reported_once() {
    let folder = Folder::new();
    folder.write("idle.txt", "S\nW soon");
    let problems = folder.scenario(format!("{BASE}P c2 C ./idle")).unwrap_err();
    assert_only(&problems.problems, Some(2), "whole number");
}
