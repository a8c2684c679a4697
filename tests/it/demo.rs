//! What an installed binary needs no checkout for.

use crate::harness::Site;

#[tokio::test]
async fn the_demo_is_written_over_nothing_else() {
    let site = Site::new(1, 1);
    let before = site.read("configuration.txt");
    site.control("demo").await.exits(1).mentions(&["configuration.txt is in the way"]);
    assert_eq!((site.read("configuration.txt"), site.path("scripts").exists()), (before, false));

    for _ in 0..2 {
        site.control("demo new/folder").await.exits(0);
    }
    let plan = site.control("check new/folder/configuration.txt --json").await.exits(0).json();
    assert_eq!(plan["warnings"], serde_json::json!([]));
}

#[tokio::test]
async fn it_gives_its_version_and_completions() {
    let site = Site::new(1, 1);
    assert_eq!(
        site.control("--version").await.exits(0).stdout,
        format!("control {}\n", env!("CARGO_PKG_VERSION"))
    );
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            site.control(&format!("completions {shell}")).await.exits(0).stdout.contains("max-store-bytes")
        );
    }
}
