//! The code, held against ARCHITECTURE.md.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use regex::Regex;

/// The path of a module below the crate's root, such as `["cache", "store"]`.
type Module = Vec<String>;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The first group of each match.
fn found(pattern: &str, text: &str) -> Vec<String> {
    let pattern = Regex::new(pattern).unwrap();
    let all = pattern.captures_iter(text);
    all.map(|found| found[1].to_owned()).collect()
}

/// The text of each module of the library, without its tests.
fn modules() -> BTreeMap<Module, String> {
    let mut modules = BTreeMap::new();
    let mut unread = vec![Module::new()];
    while let Some(module) = unread.pop() {
        let path = Path::new(ROOT).join("src").join(module.join("/"));
        let files = [
            path.join("lib.rs"),
            path.join("mod.rs"),
            path.with_extension("rs"),
        ];
        let text = files
            .iter()
            .find_map(|file| fs::read_to_string(file).ok())
            .unwrap();
        let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let children = found(r"(?m)^(?:pub\S* )?mod (\w+);", text).into_iter();
        let children = children.filter(|name| name != "tests");
        unread.extend(children.map(|name| [&module[..], &[name]].concat()));
        modules.insert(module, text.to_owned());
    }
    modules
}

/// The modules that each one declares, or names by a path from `crate` or `super`.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let modules = modules();
    let paths = Regex::new(r"\b((?:crate|super)(?:::\w+)*)(?:::\{([^}]*)\})?").unwrap();
    let resolve = |from: &Module, path: &str| {
        let mut module = from.clone();
        for segment in path.split("::").map(str::trim) {
            match segment {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                name => module.push(name.into()),
            }
        }
        while !modules.contains_key(&module) {
            module.pop();
        }
        module
    };
    let imports_of = |(module, text): (&Module, &String)| {
        let is_child = |other: &&Module| {
            other
                .split_last()
                .is_some_and(|(_, parent)| parent == module)
        };
        let mut imports = BTreeSet::from_iter(modules.keys().filter(is_child).cloned());
        let code = String::from_iter(
            text.split_inclusive('\n')
                .filter(|line| !line.trim().starts_with("//")),
        );
        let code = code.replace("pub(in crate", "");
        for path in paths
            .captures_iter(&code)
            .filter(|path| path[0].contains("::"))
        {
            let names = path
                .get(2)
                .map_or("", |names| names.as_str().trim().trim_end_matches(','));
            imports.extend(
                names
                    .split(',')
                    .map(|name| resolve(module, &format!("{}::{name}", &path[1]))),
            );
        }
        // The root holds only the version, and the exports of the public API.
        imports.retain(|import| !import.is_empty() && import != module);
        (module.clone(), imports)
    };
    modules.iter().map(imports_of).collect()
}

#[test]
fn every_module_is_on_the_map_and_imports_only_those_below_it() {
    let page = fs::read_to_string(Path::new(ROOT).join("ARCHITECTURE.md")).unwrap();
    let first_cells = found(r"(?m)^\|([^|]*)\|", &page).concat();
    let layers = found(r"`([a-z_]+)(?:/|\.rs)`", &first_cells);
    let mut imports = imports();
    let declared = imports.remove(&Module::new()).unwrap();
    assert_eq!(
        BTreeSet::from_iter(&layers),
        BTreeSet::from_iter(declared.iter().map(|module| &module[0]))
    );
    let layer = |module: &Module| layers.iter().position(|name| *name == module[0]);
    for (module, imports) in &imports {
        for import in imports {
            assert!(
                layer(module) <= layer(import),
                "{module:?} imports {import:?}"
            );
        }
    }
}
