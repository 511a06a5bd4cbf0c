//! The engine's modules import one way. The compiler allows circles within a crate, so this does not.

use std::fs;
use std::path::Path;

/// Each may use those before it.
const LAYERS: [&str; 11] = [
    "clock",
    "queue",
    "config",
    "memory",
    "storage",
    "index",
    "partition",
    "policy",
    "reclaim",
    "commands",
    "core",
];

/// The engine's modules that the code at `path` names. `depth` is how far below the engine it is.
fn imports(path: &Path, depth: usize, found: &mut Vec<String>) {
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            let path = entry.unwrap().path();
            imports(&path, depth + usize::from(!path.ends_with("mod.rs")), found);
        }
        return;
    }
    let code = fs::read_to_string(path).unwrap();
    for prefix in [
        "crate::engine::".to_owned(),
        format!(" {}", "super::".repeat(depth)),
    ] {
        let name = |rest: &str| {
            rest.chars()
                .take_while(|c| c.is_alphanumeric() || *c == '{')
                .collect()
        };
        found.extend(code.split(&prefix).skip(1).map(name));
    }
}

#[test]
fn each_module_imports_only_those_below_it() {
    let engine = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/engine");
    for (height, layer) in LAYERS.iter().enumerate() {
        let mut path = engine.join(layer);
        if !path.is_dir() {
            path.set_extension("rs");
        }
        let mut found = Vec::new();
        imports(&path, 1, &mut found);
        let allowed = match *layer {
            "policy" => &["queue", "config"][..],
            _ => &LAYERS[..height],
        };
        assert!(height < 2 || !found.is_empty());
        for name in found {
            assert!(
                name == *layer || allowed.contains(&name.as_str()),
                "{layer} imports {name}"
            );
        }
    }
}
