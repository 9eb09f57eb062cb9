//! Files from each format's own tool, whole, joined, padded, cut and damaged, on one thread and on
//! several.

use std::io::{Seek, Write};
use std::process::Command;

use super::*;

const ONE_THREAD: DecoderLimits = DecoderLimits { memory: 2 << 20, threads: 1 };
const THREADS: DecoderLimits = DecoderLimits { memory: 64 << 20, threads: 3 };

/// Shell commands that compress standard input, and whether they make independent parts.
const TOOLS: [(Compression, &str, bool); 13] = [
    (Compression::Gzip, "gzip -1", false),
    (Compression::Gzip, "bgzip", true),
    (Compression::Zstd, "zstd", true),
    (Compression::Zstd, "pzstd -1 -p2 -c", true),
    (Compression::Xz, "xz -0", false),
    (Compression::Xz, "xz -0 -T2 --block-size=100k", false),
    (Compression::Bzip2, "bzip2 -1", true),
    (Compression::Lz4, "lz4 -B4", false),
    (Compression::Lz4, "lz4 -B4 -BD --no-frame-crc", false),
    (Compression::Zip, "zip -q - - | cat", false),
    (Compression::Zip, "cat >a; zip -q0 - a | cat", false),
    (Compression::Zip, "cat >a; zip -q0 a.zip a; cat a.zip", false),
    (
        Compression::Zip,
        "mkdir d __MACOSX; cat >d/a; echo x >__MACOSX/a; zip -qr -fz a.zip d __MACOSX; cat a.zip",
        false,
    ),
];

fn compress(command: &str, contents: &[u8]) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let mut input = tempfile::tempfile().unwrap();
    input.write_all(contents).unwrap();
    input.rewind().unwrap();
    let mut shell = Command::new("sh");
    let output =
        shell.args(["-ec", command]).current_dir(&directory).stdin(input).output().unwrap();
    assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn decompress(compression: Compression, file: &[u8], limits: DecoderLimits) -> io::Result<Vec<u8>> {
    let mut contents = Vec::new();
    Decompressor::new("a", compression, LookaheadReader::new(file), limits)
        .read_to_end(&mut contents)?;
    Ok(contents)
}

fn lines(count: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..count).flat_map(|_| format!("{} PK\x07\x08\n", random.u32(..)).into_bytes()).collect()
}

#[test]
fn every_tool_s_output_is_read_whole_joined_and_padded() {
    for contents in [lines(30_000), Vec::new(), vec![b'a'; 3 << 20]] {
        for (compression, tool, _) in TOOLS {
            let mut file = compress(tool, &contents);
            let mut expected = contents.clone();
            if compression != Compression::Zip {
                file = [&file[..], &file, &[0; 1000]].concat();
                expected.extend(&contents);
            }
            for limits in [ONE_THREAD, THREADS] {
                let found = decompress(compression, &file, limits);
                let found = found.unwrap_or_else(|error| panic!("{tool}, {limits:?}: {error}"));
                assert!(found == expected, "{tool}, {limits:?}");
            }
        }
    }
}

#[test]
fn independent_parts_go_to_other_threads_within_the_memory() {
    let contents = lines(30_000);
    for (compression, tool, has_parts) in TOOLS {
        let file = compress(tool, &contents);
        let no_memory = DecoderLimits { memory: 1000, ..THREADS };
        for (limits, expected) in [(THREADS, has_parts), (ONE_THREAD, false), (no_memory, false)] {
            let mut reader =
                Decompressor::new("a", compression, LookaheadReader::new(&file[..]), limits);
            reader.read_exact(&mut [0]).unwrap();
            assert_eq!(!reader.parts.is_empty(), expected, "{tool}, {limits:?}");
        }
    }
}

#[test]
fn a_cut_or_damaged_file_never_gives_other_contents() {
    let contents = lines(8_000);
    let mut random = fastrand::Rng::with_seed(2);
    for (compression, tool, _) in TOOLS {
        let file = compress(tool, &contents);
        let has_checksum = !tool.contains("no-frame-crc");
        for limits in [ONE_THREAD, THREADS] {
            let near_the_ends = (0..12).flat_map(|count| [count, file.len() - 1 - count]);
            for length in near_the_ends.chain([file.len() / 2]) {
                match decompress(compression, &file[..length], limits) {
                    // The central directory of a zip archive is not needed.
                    Ok(found) => assert!(compression == Compression::Zip && found == contents),
                    Err(error) => {
                        assert!(
                            error.to_string().contains("truncated"),
                            "{tool}, {length}: {error}"
                        );
                    }
                }
            }
            for _ in (0..8).filter(|_| has_checksum) {
                let mut damaged = file.clone();
                damaged[random.usize(..file.len())] ^= 1 << random.u8(..8);
                let found = decompress(compression, &damaged, limits);
                assert!(found.is_err() || found.unwrap() == contents, "{tool}");
            }
            let with_garbage = [&file[..], b"and some other text"].concat();
            let found = decompress(compression, &with_garbage, limits);
            assert_eq!(found.is_err(), compression != Compression::Zip, "{tool}");
        }
    }
}

#[test]
fn a_large_xz_window_is_refused_only_once_it_fills() {
    let tool = "xz --lzma2=preset=0,dict=32MiB";
    let small = lines(100);
    assert_eq!(decompress(Compression::Xz, &compress(tool, &small), ONE_THREAD).unwrap(), small);
    let large = compress(tool, &vec![b'a'; 9 << 20]);
    let error = decompress(Compression::Xz, &large, ONE_THREAD).unwrap_err();
    assert!(error.to_string().contains("give more memory"), "{error}");
    assert_eq!(decompress(Compression::Xz, &large, THREADS).unwrap().len(), 9 << 20);
}

#[test]
fn a_zip_archive_that_is_not_one_plain_file_is_explained() {
    for (tool, cause) in [
        ("cat >a; echo b >b; zip -q - a b | cat", "several files"),
        ("cat >a; zip -q -P secret - a", "encrypted"),
        ("cat >a; zip -q -Z bzip2 - a", "method 12"),
    ] {
        let error = decompress(Compression::Zip, &compress(tool, &lines(99)), ONE_THREAD);
        assert!(error.unwrap_err().to_string().contains(cause), "{tool}");
    }
}
