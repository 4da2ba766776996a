//! The code, held against its map.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use regex::Regex;

use crate::support::*;

#[test]
fn every_module_is_on_the_map_and_imports_only_those_below_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let found = |pattern: &str, text: &str| -> Vec<String> {
        let pattern = Regex::new(pattern).unwrap();
        pattern
            .captures_iter(text)
            .map(|found| found[1].to_owned())
            .collect()
    };
    let page = fs::read_to_string(root.join("ARCHITECTURE.md")).unwrap();
    let first_cells = found(r"(?m)^\|([^|]*)\|", &page).concat();
    let in_order = found(r"`([a-z_]+(?:/|\.rs))`", &first_cells);
    let names = Vec::from_iter(
        in_order
            .iter()
            .map(|file| file.trim_end_matches('/').trim_end_matches(".rs")),
    );

    let declared = found(
        r"mod (\w+);",
        &fs::read_to_string(root.join("src/lib.rs")).unwrap(),
    );
    assert_eq!(
        BTreeSet::from_iter(names.iter().copied()),
        BTreeSet::from_iter(declared.iter().map(String::as_str))
    );
    for (index, file) in in_order.iter().enumerate() {
        let imports = found(
            r"crate::(\w+|\{[^}]*\})",
            &sources(&root.join("src").join(file)),
        );
        for import in imports
            .iter()
            .flat_map(|list| found(r"\b([a-z_]+)\b", list))
        {
            assert!(
                names[index..].contains(&&*import),
                "{file} imports {import}"
            );
        }
    }
}
