//! The imports in `src/tm` go down the layers, and never in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// From the top down. The model checks are tests, and stand above all.
const LAYERS: [&str; 14] = [
    "model",
    "salvage",
    "node",
    "watches",
    "expiry",
    "requests",
    "two_phase",
    "execution",
    "leases",
    "replication",
    "output",
    "state",
    "cluster",
    "format",
];

/// The path of a module below `tm`.
type Module = Vec<String>;

/// The source of each module in `folder`, which holds `module`, without comments and inline tests.
fn read_modules(folder: &Path, module: &Module, sources: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let inner = module.iter().cloned().chain((name != "mod").then_some(name)).collect();
        if path.is_dir() {
            read_modules(&path, &inner, sources);
        } else {
            let text = fs::read_to_string(&path).unwrap();
            let code = text
                .lines()
                .take_while(|line| *line != "mod tests {")
                .filter(|line| !line.trim().starts_with("//"));
            sources.insert(inner, code.collect());
        }
    }
}

/// The paths in `tree`, such as `a::{b, c::D}`, up to its end or its closing brace. Returns the text that follows.
fn expand<'a>(mut tree: &'a str, prefix: &Module, paths: &mut Vec<Module>) -> &'a str {
    let mut path = prefix.clone();
    loop {
        let length = tree.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(tree.len());
        path.push(tree[..length].to_owned());
        match tree[length..].strip_prefix("::") {
            Some(rest) if !rest.starts_with('{') => tree = rest,
            Some(mut rest) => {
                while let Some(item) = rest.strip_prefix(['{', ',']) {
                    rest = expand(item.trim_start(), &path, paths);
                    rest = rest.trim_start_matches(|c| c != ',' && c != '}');
                }
                return &rest[1..];
            }
            None => {
                paths.push(path);
                return &tree[length..];
            }
        }
    }
}

/// For each module, the modules of `tm` that it names. A name that a folder re-exports counts as that folder's
/// `mod.rs`.
fn imports(sources: &BTreeMap<Module, String>) -> BTreeMap<&Module, BTreeSet<&Module>> {
    let of = |(module, code): (&Module, &String)| {
        let (mut paths, parent) = (Vec::new(), module[..module.len().saturating_sub(1)].to_vec());
        for (start, base) in [("crate::tm::", &Module::new()), ("super::", &parent), ("self::", module)] {
            code.split(start).skip(1).for_each(|tree| _ = expand(tree, base, &mut paths));
        }
        for tree in code.split("use ").skip(1) {
            let mut children = Vec::new();
            expand(tree, module, &mut children);
            paths.extend(children.into_iter().filter(|path| sources.contains_key(&path[..=module.len()])));
        }
        let file =
            |path: Module| (0..=path.len()).rev().find_map(|length| sources.get_key_value(&path[..length]));
        paths.into_iter().filter_map(file).map(|(it, _)| it).filter(|it| *it != module).collect()
    };
    sources.iter().map(|source| (source.0, of(source))).collect()
}

fn sources() -> BTreeMap<Module, String> {
    let mut sources = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/tm"), &Module::new(), &mut sources);
    sources
}

/// The imports that go up. `tm` itself, which names every layer, is above them all.
fn upward(sources: &BTreeMap<Module, String>) -> Vec<(Module, Module)> {
    let depth = |module: &Module| {
        module.first().map(|name| {
            LAYERS.iter().position(|it| it == name).unwrap_or_else(|| panic!("{name} is no layer"))
        })
    };
    let edges =
        imports(sources).into_iter().flat_map(|(from, all)| all.into_iter().map(move |to| (from, to)));
    edges.filter(|(from, to)| depth(to) < depth(from)).map(|(from, to)| (from.clone(), to.clone())).collect()
}

/// The modules that are in a circle of imports, or lead into one.
fn circular(sources: &BTreeMap<Module, String>) -> Vec<Module> {
    let mut left = imports(sources);
    while let Some(&leaf) =
        left.iter().find(|(_, to)| to.iter().all(|it| !left.contains_key(it))).map(|(it, _)| it)
    {
        left.remove(leaf);
    }
    left.into_keys().cloned().collect()
}

#[test]
fn no_layer_imports_from_one_above_it() {
    assert_eq!(upward(&sources()), []);
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    assert_eq!(circular(&sources()), Vec::<Module>::new());
}

#[test]
fn a_wrong_import_is_found() {
    let with = |module: [&str; 2], line: &str| {
        let mut sources = sources();
        sources.get_mut(&module.map(String::from)[..]).unwrap().push_str(line);
        sources
    };
    assert_eq!(
        upward(&with(["replication", "writer"], "use crate::tm::{format::Entry, two_phase::Coordinator};"))
            .len(),
        1
    );
    assert!(!circular(&with(["state", "tree"], "use super::store::Store;")).is_empty());
}
