//! The examples of `docs/manifest.md`.
//!
//! Every `toml` block must be a valid manifest. A block marked `input NAME` is sorted under the
//! manifest before it, and must give the `output` or `error` block after it.

use super::*;

const MANUAL: &str = include_str!("../../../docs/manifest.md");

#[test]
fn the_examples_of_the_manual_are_true() {
    let mut manifest = "";
    let mut input = None;
    let mut examples = 0;
    for block in MANUAL.split("```").skip(1).step_by(2) {
        let (info, body) = block.split_once('\n').unwrap();
        match info.split(' ').collect::<Vec<_>>()[..] {
            ["toml"] => {
                spec(body).unwrap();
                manifest = body;
            }
            ["text", "input", name] => assert!(input.replace((name, body)).is_none()),
            ["text", outcome] => {
                let (name, input) = input.take().unwrap();
                match outcome {
                    "output" => sorts(name, manifest, input, body),
                    _ => fails(name, manifest, input, &[&body.trim().replace('\n', " ")]),
                }
                examples += 1;
            }
            _ => panic!("a block marked {info:?} would not be checked"),
        }
    }
    assert!(input.is_none() && examples >= 8);
}
