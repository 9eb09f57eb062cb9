//! The page of recipes, `docs/recipes.md`, run as it is written.
//!
//! A `toml` block is the manifest of the `text input NAME` block after it. Each `$` line of the
//! `console` block that follows must succeed, and together they must print the other lines.

use crate::{Mount, TIGHT};

const RECIPES: &str = include_str!("../../docs/recipes.md");

#[test]
fn the_fields_own_tools_accept_the_view_of_each_recipe() {
    let mount = Mount::with(TIGHT);
    let mut recipes = 0;
    for block in RECIPES.split("```").skip(1).step_by(2) {
        let (info, body) = block.split_once('\n').unwrap();
        match info.split(' ').collect::<Vec<_>>()[..] {
            ["toml"] => mount.put("settings", body),
            ["text", "input", name] => {
                mount.put(name, body);
                mount.sh(&format!("mv settings mnt/{name}.sortfs.toml; cp {name} mnt/"));
            }
            ["console"] => {
                let (commands, printed): (Vec<_>, Vec<_>) =
                    body.lines().partition(|line| line.starts_with("$ "));
                let script: Vec<_> = commands.iter().map(|line| &line[2..]).collect();
                let output = mount.sh(&format!("set -o pipefail\n{}", script.join("\n")));
                assert_eq!(output.lines().collect::<Vec<_>>(), printed, "{script:?}");
                recipes += 1;
            }
            _ => panic!("a block marked {info:?} would not be checked"),
        }
    }
    assert!(recipes >= 11, "only {recipes} recipes were run");
    // No recipe leaves anything to a guess.
    mount.sh(r#"for view in mnt/sorted/*; do is '[]' "$(field "${view##*/}" warnings)"; done"#);
}
