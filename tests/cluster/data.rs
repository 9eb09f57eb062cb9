//! Seeded records in each format. Keys repeat, and every record has a number of its own, so that
//! any breach of stability changes the output.

use fastrand::Rng;

/// A format, with a key.
pub struct Format {
    pub manifest: &'static str,
    header: &'static str,
    record: fn(key: u8, text: &str) -> Vec<u8>,
}

pub const LINES: Format = Format {
    manifest: "options = '-s -k1,1nr'",
    header: "",
    record: |key, text| format!("{key} {text}\n").into(),
};

/// Its quoted cells hold what look like rows, to mislead a rank that guesses where one begins.
pub const CSV: Format = Format {
    manifest: "format = 'csv'\nkeys = ['key:number']",
    header: "\u{feff}key,text\r\n",
    record: |key, text| format!("{key},\"1,a\n2,\"\"{text}\"\"\n3,\"\r\n").into(),
};

pub const FORMATS: [Format; 6] = [
    LINES,
    CSV,
    Format {
        manifest: "format = 'tsv'\nkeys = ['key:number:desc']",
        header: "text\tkey\n",
        record: |key, text| format!("{text}\t{key}\n").into(),
    },
    Format {
        manifest: "format = 'jsonl'\nkeys = ['a.key:number']",
        header: "",
        record: |key, text| format!("{{\"text\":\"{text}\",\"a\":{{\"key\":{key}}}}}\n").into(),
    },
    Format {
        manifest: "record_size = 201\nkeys = [{ offset = 0, length = 1, type = 'i8' }]",
        header: "",
        record: |key, text| [&[key], format!("{text:200}").as_bytes()].concat(),
    },
    Format {
        manifest: "prefix = 'u16be'\nkeys = [{ offset = 0, length = 1 }]",
        header: "",
        record: |key, text| [&[0, 1 + text.len() as u8, key], text.as_bytes()].concat(),
    },
];

impl Format {
    /// A file of about `bytes`. If it is text, its last record has no line end.
    pub fn file(&self, seed: u64, bytes: usize) -> Vec<u8> {
        let mut random = Rng::with_seed(seed);
        let mut file = Vec::from(self.header);
        let padding = "x".repeat(180);
        while file.len() < bytes {
            let text = format!("{seed}-{}{}", file.len(), &padding[random.usize(..180)..]);
            file.extend((self.record)(random.u8(..), &text));
        }
        file.truncate(if bytes == 0 { 0 } else { file.len() - usize::from(file.ends_with(b"\n")) });
        file
    }

    /// A file for each of `ranks`.
    pub fn files(&self, ranks: u64, bytes: usize) -> Vec<Vec<u8>> {
        (0..ranks).map(|rank| self.file(rank, bytes)).collect()
    }
}
