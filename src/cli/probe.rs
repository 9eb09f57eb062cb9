//! `sortfs probe`: measurements of disks, printed as a manifest.
//!
//! All that is not a setting is a TOML comment, so the output can be saved as it is. Comments name
//! stripes by number, because a path may hold a line end.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use super::console::print;
use super::mount_table;
use crate::error::{Result, SortfsError};
use crate::stripe::probe::{self, DiskMeasurement, DiskSpeed};

/// As many stripes as a manifest may name.
const MAX_STRIPES: usize = 256;

/// Runs `sortfs probe`.
pub fn run(directories: &[PathBuf]) -> Result<()> {
    if directories.len() > MAX_STRIPES {
        return Err(SortfsError::Invalid(format!(
            "the limit is {MAX_STRIPES} stripes; name fewer"
        )));
    }
    let mut paths = Vec::new();
    for directory in directories {
        let path = stripe_path(directory)?;
        if paths.contains(&path) {
            return Err(SortfsError::Invalid(format!(
                "{} is named twice; name it once",
                path.display()
            )));
        }
        paths.push(path);
    }
    if std::io::stderr().is_terminal() {
        eprintln!("sortfs: measuring, which takes a few seconds");
    }
    print(&manifest(&probe::measure(&paths)?))
}

/// The canonical path of `directory`, if it can be a stripe in a manifest.
fn stripe_path(directory: &Path) -> Result<PathBuf> {
    let refuse = |why: &str| SortfsError::Invalid(format!("{}: {why}", directory.display()));
    match directory.canonicalize() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            Err(refuse("no such directory; create it first"))
        }
        Err(error) => Err(SortfsError::io(directory, error)),
        Ok(path) if !path.is_dir() => Err(refuse("not a directory; name one on each disk")),
        Ok(path) if path.to_str().is_none() => Err(refuse("a manifest needs UTF-8; rename it")),
        Ok(path) if mount_table::locate_in_sortfs(&path).is_some() => {
            Err(refuse("it is in a sortfs mount; name a directory on a disk"))
        }
        Ok(path) => Ok(path),
    }
}

fn manifest(measurements: &[DiskMeasurement]) -> String {
    let total = DiskSpeed {
        write: measurements.iter().map(|stripe| stripe.together.write).sum(),
        read: measurements.iter().map(|stripe| stripe.together.read).sum(),
    };
    let mut text = format!(
        "# Save this as sortfs.toml in a mount, or pass it to --manifest.\n# In all: {}.\n",
        speed(total)
    );
    for (index, (stripe, weight)) in
        measurements.iter().zip(probe::weights(measurements)).enumerate()
    {
        text += &format!("\n# Stripe {}, alone: {}.\n", index + 1, speed(stripe.alone));
        if measurements.len() > 1 {
            text += &format!("# With all busy: {}.\n", speed(stripe.together));
        }
        for remark in remarks(measurements, index) {
            text += &format!("# {remark}\n");
        }
        let path = toml::Value::from(&*stripe.path.to_string_lossy());
        text += &format!("[[stripe]]\npath = {path}\nweight = {weight:.2}\n");
    }
    text
}

/// What is worth knowing of the stripe at `index`, beside its speed.
fn remarks(measurements: &[DiskMeasurement], index: usize) -> Vec<String> {
    let stripe = &measurements[index];
    let others = |related: &dyn Fn(&DiskMeasurement) -> bool| {
        let found =
            measurements.iter().enumerate().filter(|&(i, other)| i != index && related(other));
        Vec::from_iter(found.map(|(i, _)| format!("stripe {}", i + 1))).join(", ")
    };
    let mut remarks = Vec::new();
    let same_device = others(&|other| other.device == stripe.device);
    if !same_device.is_empty() {
        remarks.push(format!("Shares a device with {same_device}: one of them is enough."));
    } else if stripe.is_held_back() {
        let slowed = others(&DiskMeasurement::is_held_back);
        let slowed = if slowed.is_empty() { "the others" } else { &slowed };
        remarks.push(format!("Shares a bottleneck with {slowed}: the weight allows for it."));
    }
    if !stripe.direct {
        remarks.push("Has no direct I/O, so the page cache may flatter it.".into());
    }
    remarks
}

fn speed(speed: DiskSpeed) -> String {
    format!("writes {:.1} MB/s, reads {:.1} MB/s", speed.write / 1e6, speed.read / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_path_survives_and_shared_hardware_is_named() {
        let path = "/a \"b\"\\\n[[stripe]]";
        let stripe = |device, together| DiskMeasurement {
            path: path.into(),
            device,
            direct: true,
            alone: DiskSpeed { write: 8e6, read: 8e6 },
            together: DiskSpeed { write: together, read: together },
        };
        let text = manifest(&[stripe(1, 8e6), stripe(1, 8e6), stripe(2, 4e6), stripe(3, 4e6)]);
        let table: toml::Table = text.parse().unwrap();
        assert_eq!(table["stripe"].as_array().unwrap().len(), 4);
        assert_eq!(table["stripe"][0]["path"].as_str(), Some(path));
        assert_eq!(table["stripe"][0]["weight"].as_float(), Some(2.0));
        assert!(text.contains("Shares a device with stripe 2:"), "{text}");
        assert!(text.contains("Shares a bottleneck with stripe 4:"), "{text}");
    }
}
