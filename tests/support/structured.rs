//! Files with comments, footers and records of several lines, each with a plain model of its view.

use std::collections::HashSet;

use fastrand::Rng;

/// The settings that drop records, to be added to a file's manifest. One keeps most of them.
pub const FILTERS: [Filter; 4] = [
    Filter { unique: false, limit: None },
    Filter { unique: true, limit: None },
    Filter { unique: false, limit: Some(1000) },
    Filter { unique: true, limit: Some(3) },
];

#[derive(Clone, Copy, Debug)]
pub struct Filter {
    pub unique: bool,
    pub limit: Option<usize>,
}

/// A record with its key, or a comment.
struct Item {
    key: Option<u32>,
    text: String,
}

/// A generated file.
pub struct StructuredFile {
    pub name: &'static str,
    settings: &'static str,
    header: &'static str,
    items: Vec<Item>,
    /// Stands between the items, and not after the last.
    separator: &'static str,
    footer: &'static str,
}

impl StructuredFile {
    /// One file of each kind, of about `bytes` each.
    pub fn all(bytes: usize) -> Vec<Self> {
        let file = |name, settings, header, footer| Self {
            name,
            settings,
            header,
            items: Vec::new(),
            separator: "",
            footer,
        };
        let csv_settings = "format = 'csv'\nkeys = ['id:number']\ncomment = '#'\nfooter = 2";
        let log_settings = "record_start = '^at '\ncomment = '#'\noptions = '-s -k2,2n'";
        let fastq_settings = "record_lines = 4\nkeys = ['2:number']";
        let json_settings = "format = 'json'\nkeys = ['id:number']";
        let json_array =
            Self { separator: ",\n  ", ..file("a.json", json_settings, "[\n  ", "\n]\n") };
        vec![
            file("a.csv", csv_settings, "# top\nid,text\n", "Total,\"7\n7\"\nend\n").filled(
                bytes,
                true,
                |id, text| format!("{id},\"{text}\n# in a cell\"\n"),
            ),
            file("a.log", log_settings, "started\n", "").filled(bytes, true, |id, text| {
                format!("at {id} {text}\n{}", "#0 in a trace\n  at 0\n".repeat(text.len() % 3))
            }),
            file("a.fq", fastq_settings, "", "")
                .filled(bytes, false, |id, text| format!("@r {id}\n{text}\n+\n@r 0\n")),
            json_array.filled(bytes, false, |id, text| {
                format!("{{\n    \"s\": \"{text}\\\"],\",\n    \"id\": {id}\n  }}")
            }),
            file("b.json", json_settings, "", "").filled(bytes, false, |id, text| {
                format!("{{\n \"s\": [\"{text}}}\"],\n \"id\": {id}\n}}\n")
            }),
        ]
    }

    fn filled(mut self, bytes: usize, has_comments: bool, write: fn(u32, &str) -> String) -> Self {
        let mut random = Rng::with_seed(bytes as u64);
        let mut length = 0;
        while length < bytes {
            let noise: String = (0..random.usize(1..400)).map(|_| random.alphanumeric()).collect();
            let key = random.u32(..bytes as u32 / 100);
            length += noise.len();
            self.items.push(Item { key: Some(key), text: write(key, &noise) });
            if has_comments && random.usize(..50) == 0 {
                self.items.push(Item { key: None, text: format!("# {},\"\n", random.u8(..3)) });
            }
        }
        self
    }

    pub fn manifest(&self, filter: Filter) -> String {
        let limit = filter.limit.map_or(String::new(), |limit| format!("limit = {limit}\n"));
        format!("{}\nunique = {}\n{limit}", self.settings, filter.unique)
    }

    pub fn input(&self) -> String {
        self.join(self.items.iter())
    }

    /// What the sort must give.
    pub fn sorted(&self, filter: Filter) -> String {
        let (comments, mut records): (Vec<_>, Vec<_>) =
            self.items.iter().partition(|item| item.key.is_none());
        records.sort_by_key(|item| item.key);
        let mut seen = HashSet::new();
        records.retain(|item| seen.insert(item.key) || !filter.unique);
        records.truncate(filter.limit.unwrap_or(usize::MAX));
        self.join(comments.into_iter().chain(records))
    }

    fn join<'a>(&self, items: impl Iterator<Item = &'a Item>) -> String {
        let texts: Vec<_> = items.map(|item| item.text.as_str()).collect();
        [self.header, &texts.join(self.separator), self.footer].concat()
    }
}
