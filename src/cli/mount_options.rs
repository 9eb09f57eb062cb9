//! The settings of a mount, gathered from flags and from `-o`.
//!
//! `mount` hands over every word of an fstab line, and adds `dev,suid` of its own. Words meant for
//! `mount` or systemd are dropped, and so are those two: a store never holds devices or setuid
//! programs. Any other unknown word is an error, so that a misspelt budget is not ignored.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};

use super::spelling::nearest;
use crate::error::{Result, SortfsError};
use crate::fuse::{IoMode, SessionOptions};
use crate::manifest::parse_size;

const OPTIONS_HELP: &str = "\
Mount options, separated by commas, as in fstab:

store=DIR, memory=SIZE, threads=N, stripe=DIR, manifest=FILE: as the flags of the same names.

allow_other, allow_root: let other users, or root, into the mount.

ro: refuse all changes.

io=auto|direct|cached: whether reads bypass the kernel's page cache.

sync, dirsync: make every change, or every change of the tree, durable at once.

noatime, noexec and the like go to the kernel. Write a comma in a path as \\,";

/// Options that take a value.
const VALUED: &[&str] = &["store", "memory", "threads", "stripe", "manifest", "io"];
/// Options that take no value.
#[rustfmt::skip]
const SWITCHES: &[&str] = &[
    "allow_other", "allow_root", "ro", "rw", "atime", "noatime", "exec", "noexec", "sync", "async",
    "dirsync", "default_permissions",
];
/// Options that are meant for `mount`, or that make no difference here.
#[rustfmt::skip]
const DROPPED: &[&str] = &[
    "defaults", "auto", "noauto", "nofail", "_netdev", "comment", "user", "users", "nouser",
    "owner", "group", "dev", "nodev", "suid", "nosuid", "relatime", "norelatime", "strictatime",
    "diratime", "nodiratime", "lazytime", "nolazytime", "silent", "loud",
];
/// What fstab lines hold in place of a device, where they name none.
const NO_STORE: &[&str] = &["none", "sortfs"];

/// The arguments of a mount, as typed.
#[derive(Debug, Args)]
pub struct MountFlags {
    /// The directory to mount on; of two, the first is the store, as in fstab
    #[arg(value_name = "MOUNTPOINT", required = true, num_args = 1..=2)]
    #[arg(action = clap::ArgAction::Append, value_hint = ValueHint::DirPath)]
    paths: Vec<PathBuf>,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// Where the files are kept [default: a folder per mountpoint in $XDG_STATE_HOME/sortfs]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    store: Option<PathBuf>,
    /// The memory budget, such as 512M or 4G; at least 16M [default: half of what is available]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// How many threads sort and merge [default: one per core]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    threads: Option<usize>,
    /// A directory to stripe the data over; give one for each disk [default: the store]
    #[arg(long = "stripe", value_name = "DIR", value_hint = ValueHint::DirPath)]
    stripes: Vec<PathBuf>,
    /// A manifest with defaults for the whole mount
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    manifest: Option<PathBuf>,
    /// Mount options as in fstab, such as memory=4G,stripe=DIR,allow_other,ro
    #[arg(short = 'o', value_name = "OPTIONS", long_help = OPTIONS_HELP)]
    options: Vec<OsString>,
}

/// The settings of a mount.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MountSettings {
    pub store: Option<PathBuf>,
    pub mountpoint: PathBuf,
    pub foreground: bool,
    pub memory: Option<u64>,
    pub threads: Option<usize>,
    pub stripes: Vec<PathBuf>,
    pub manifest: Option<PathBuf>,
    pub session: SessionOptions,
}

impl TryFrom<MountFlags> for MountSettings {
    type Error = SortfsError;

    /// Among `-o` options the last wins, as with `mount`; a flag wins over them all.
    fn try_from(flags: MountFlags) -> Result<Self> {
        let (source, mountpoint) = match flags.paths.as_slice() {
            [mountpoint] => (None, mountpoint),
            [source, mountpoint] => (Some(source), mountpoint),
            _ => {
                return Err(SortfsError::Invalid(
                    "give MOUNTPOINT, or STORE and MOUNTPOINT".into(),
                ));
            }
        };
        let mut settings = Self { mountpoint: mountpoint.clone(), ..Self::default() };
        for option in flags.options.iter().flat_map(|list| split(list)) {
            settings
                .apply(&option)
                .map_err(|why| SortfsError::Invalid(format!("-o {}: {why}", option.display())))?;
        }
        settings.foreground = flags.foreground;
        settings.store = flags.store.or(settings.store);
        settings.memory = flags.memory.or(settings.memory);
        settings.threads = flags.threads.or(settings.threads);
        settings.manifest = flags.manifest.or(settings.manifest);
        settings.stripes.extend(flags.stripes);

        let names_a_store = |source: &&PathBuf| !NO_STORE.iter().any(|word| *source == *word);
        if let Some(source) = source.filter(names_a_store) {
            settings.set_store_once(source)?;
        }
        if settings.session.allow_other && settings.session.allow_root {
            return Err(SortfsError::Invalid("allow_other includes allow_root; give one".into()));
        }
        Ok(settings)
    }
}

impl MountSettings {
    /// Sets the store, unless an option has named another.
    fn set_store_once(&mut self, store: &Path) -> Result<()> {
        match self.store.replace(store.into()) {
            Some(other) if other != store => Err(SortfsError::Invalid(format!(
                "two stores, {} and {}; name one",
                store.display(),
                other.display()
            ))),
            _ => Ok(()),
        }
    }

    /// Takes in one `NAME` or `NAME=VALUE` of `-o`.
    fn apply(&mut self, option: &OsStr) -> Result<(), String> {
        let mut parts = option.as_bytes().splitn(2, |&byte| byte == b'=');
        let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
        let value = parts.next().filter(|value| !value.is_empty()).map(OsStr::from_bytes);
        match (&*name, value) {
            ("store", Some(path)) => self.store = Some(path.into()),
            ("stripe", Some(path)) => self.stripes.push(path.into()),
            ("manifest", Some(path)) => self.manifest = Some(path.into()),
            ("memory", Some(size)) => self.memory = Some(parse_size(&size.to_string_lossy())?),
            ("threads", Some(n)) => self.threads = Some(parse_threads(&n.to_string_lossy())?),
            ("io", Some(mode)) => self.session.io = parse_io(&mode.to_string_lossy())?,
            ("allow_other", None) => self.session.allow_other = true,
            ("allow_root", None) => self.session.allow_root = true,
            ("ro" | "rw", None) => self.session.flags.read_only = name == "ro",
            ("noatime" | "atime", None) => self.session.flags.no_access_times = name == "noatime",
            ("noexec" | "exec", None) => self.session.flags.no_exec = name == "noexec",
            ("sync" | "async", None) => self.session.flags.sync = name == "sync",
            ("dirsync", None) => self.session.flags.sync_directories = true,
            // Every sortfs mount has this.
            ("default_permissions", None) => {}
            (name, _) if DROPPED.contains(&name) || name.to_lowercase().starts_with("x-") => {}
            (name, None) if VALUED.contains(&name) => {
                return Err(format!("it needs a value; write {name}=VALUE"));
            }
            (name, _) if SWITCHES.contains(&name) => {
                return Err(format!("it takes no value; write {name} alone"));
            }
            (name, _) => {
                return Err(match nearest(name, [VALUED, SWITCHES, DROPPED].concat()) {
                    Some(known) => format!("unknown option; did you mean {known}?"),
                    None => "unknown option; `sortfs --help` lists them".into(),
                });
            }
        }
        Ok(())
    }
}

/// Cuts a list of options at its commas. A backslash keeps the next byte as it is.
fn split(list: &OsStr) -> Vec<OsString> {
    let mut options = Vec::new();
    let mut option = Vec::new();
    let mut bytes = list.as_bytes().iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b',' => options.push(std::mem::take(&mut option)),
            b'\\' => option.push(bytes.next().unwrap_or(byte)),
            _ => option.push(byte),
        }
    }
    options.push(option);
    options.into_iter().filter(|option| !option.is_empty()).map(OsString::from_vec).collect()
}

fn parse_threads(text: &str) -> Result<usize, String> {
    const MAX_THREADS: usize = 1024;
    let threads = text.parse().ok().filter(|threads| (1..=MAX_THREADS).contains(threads));
    threads.ok_or_else(|| format!("give a whole number from 1 to {MAX_THREADS}"))
}

fn parse_io(text: &str) -> Result<IoMode, String> {
    match text {
        "auto" => Ok(IoMode::Auto),
        "direct" => Ok(IoMode::Direct),
        "cached" => Ok(IoMode::Cached),
        _ => Err("give auto, direct or cached".into()),
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::cli::args::CommandLine;
    use crate::fuse::KernelFlags;

    fn parse(line: &str) -> Result<MountSettings> {
        CommandLine::try_parse_from(line.split(' ')).unwrap().mount.try_into()
    }

    #[test]
    fn a_mountpoint_is_enough() {
        let expected = MountSettings { mountpoint: "/m".into(), ..MountSettings::default() };
        assert_eq!(parse("sortfs /m").unwrap(), expected);
        assert_eq!(parse("sortfs none /m -o rw,defaults,dev,suid").unwrap(), expected);
    }

    #[test]
    fn an_fstab_line_says_what_the_flags_say() {
        let flags = "sortfs --store /s --memory 1G --threads 3 --stripe /a,1 --stripe /b /m";
        let fstab = "sortfs /s /m -o nofail,memory=1G,threads=3,stripe=/a\\,1,stripe=/b,\
                     user=me,_netdev,x-systemd.requires-mounts-for=/a";
        assert_eq!(parse(flags).unwrap(), parse(fstab).unwrap());
        assert_eq!(parse(fstab).unwrap().memory, Some(1 << 30));
    }

    #[test]
    fn the_last_of_two_opposites_wins() {
        let settings = parse("sortfs /s -f /m -o ro,noexec,noatime -o exec,rw,io=cached").unwrap();
        let expected = KernelFlags { no_access_times: true, ..KernelFlags::default() };
        assert_eq!(settings.session.flags, expected);
        assert_eq!(settings.session.io, IoMode::Cached);
    }

    #[test]
    fn a_bad_option_is_explained() {
        for (line, words) in [
            ("sortfs /m -o memroy=1G", "did you mean memory?"),
            ("sortfs /m -o allow-other", "did you mean allow_other?"),
            ("sortfs /m -o stripe", "stripe=VALUE"),
            ("sortfs /m -o ro=1", "takes no value"),
            ("sortfs /m -o threads=0", "from 1 to"),
            ("sortfs /m -o io=fast", "auto, direct or cached"),
            ("sortfs /a /m --store /b", "two stores"),
        ] {
            let message = parse(line).unwrap_err().to_string();
            assert!(message.contains(words), "{line}: {message}");
        }
    }
}
