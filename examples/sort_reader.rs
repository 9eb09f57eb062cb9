//! Sorts a CSV table from standard input to standard output, in 256 MiB whatever its size.
//!
//! ```sh
//! printf 'city,amount\nOslo,5\nLima,7\nOslo,12\n' | cargo run --example sort_reader
//! ```

use std::io;
use std::process::ExitCode;

use sortfs::Sorter;

const MANIFEST: &str = r#"
format = "csv"
keys = ["city", "amount:number:desc"]
"#;

fn main() -> ExitCode {
    let sorter = Sorter::new(MANIFEST).map(|sorter| sorter.memory(256 << 20));
    match sorter.and_then(|sorter| sorter.sort(io::stdin().lock(), io::stdout().lock())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
