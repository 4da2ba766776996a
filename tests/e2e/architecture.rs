//! The layers of the code, held against ARCHITECTURE.md.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

/// The first group of each match.
fn found(pattern: &str, text: &str) -> Vec<String> {
    let pattern = Regex::new(pattern).unwrap();
    pattern
        .captures_iter(text)
        .map(|found| found[1].to_owned())
        .collect()
}

/// The files of a module, apart from its tests.
fn files_of(module: &Path) -> Vec<PathBuf> {
    let is_other_language = module.extension().is_some_and(|ending| ending != "rs");
    if is_other_language || module.file_stem().unwrap() == "tests" {
        Vec::new()
    } else if module.is_dir() {
        let entries = fs::read_dir(module).unwrap();
        entries
            .flat_map(|entry| files_of(&entry.unwrap().path()))
            .collect()
    } else {
        vec![module.with_extension("rs")]
    }
}

/// The names that follow `crate::` in a file, apart from its tests and its comments.
fn imports_of(file: &Path) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code: String = text
        .split_inclusive('\n')
        .filter(|line| !line.trim().starts_with("//"))
        .collect();
    let mut names = found(r"\bcrate::(\w+)", &code);
    for group in found(r"\bcrate::(\{[^;]*)", &code) {
        names.extend(found(r"[{,]\s*(\w+)", &group));
    }
    names
}

#[test]
fn every_module_is_on_the_map_and_imports_only_those_below_it() {
    let first_cells = found(r"(?m)^\|([^|]*)\|", include_str!("../../ARCHITECTURE.md")).concat();
    let layers = found(r"`([a-z_]+)(?:/|\.rs)`", &first_cells);
    let declared = found(
        r"(?m)^(?:pub )?mod (\w+);",
        include_str!("../../src/lib.rs"),
    );
    assert_eq!(
        layers.iter().collect::<BTreeSet<_>>(),
        declared.iter().collect::<BTreeSet<_>>()
    );

    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut import_count = 0;
    for (index, layer) in layers.iter().enumerate() {
        for file in files_of(&source.join(layer)) {
            for import in imports_of(&file) {
                assert!(
                    !layers[..index].contains(&import),
                    "{} imports {import}",
                    file.display()
                );
                import_count += 1;
            }
        }
    }
    assert!(import_count > layers.len());
}
