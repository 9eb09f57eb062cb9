//! Finds how much memory the machine and the control groups leave to this process.

use std::fs;
use std::path::Path;

use super::budget::MIN_BUDGET;

/// What is taken to be available where `/proc` does not say.
const ASSUMED_AVAILABLE: u64 = 1 << 30;

/// Half of the available memory. The other half is left to the page cache and to other programs.
pub fn default_budget() -> u64 {
    (available(Path::new("/")).unwrap_or(ASSUMED_AVAILABLE) / 2).max(MIN_BUDGET)
}

/// The names that one version of control groups gives to its files.
struct CgroupFiles {
    /// Where the hierarchy is mounted, relative to the root.
    mountpoint: &'static str,
    limits: &'static [&'static str],
    usage: &'static str,
    /// The lines of `memory.stat` that count the page cache.
    page_cache_fields: [&'static str; 2],
}

const CGROUP_V1: CgroupFiles = CgroupFiles {
    mountpoint: "sys/fs/cgroup/memory",
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    page_cache_fields: ["total_inactive_file", "total_active_file"],
};

const CGROUP_V2: CgroupFiles = CgroupFiles {
    mountpoint: "sys/fs/cgroup",
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    page_cache_fields: ["inactive_file", "active_file"],
};

/// The least that the machine or any control group leaves. `root` is `/`, except in tests.
fn available(root: &Path) -> Option<u64> {
    let on_machine = number_after(&root.join("proc/meminfo"), "MemAvailable:").map(|kib| kib << 10);
    let memberships = fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    let in_groups = memberships.lines().filter_map(|line| {
        // A line is `NUMBER:CONTROLLERS:PATH`. Version 2 names no controllers.
        let (_, rest) = line.split_once(':')?;
        let (controllers, group) = rest.split_once(':')?;
        let files = match controllers {
            "" => CGROUP_V2,
            _ if controllers.split(',').any(|name| name == "memory") => CGROUP_V1,
            _ => return None,
        };
        // Every ancestor's limit binds. In a container, only the topmost may be visible.
        let hierarchy = root.join(files.mountpoint);
        let ancestors = Path::new(group.trim_start_matches('/')).ancestors();
        ancestors.filter_map(|group| available_in_group(&hierarchy.join(group), &files)).min()
    });
    in_groups.chain(on_machine).min()
}

/// What the control group in `directory` leaves, if it has a limit.
fn available_in_group(directory: &Path, files: &CgroupFiles) -> Option<u64> {
    let read_number =
        |name: &str| fs::read_to_string(directory.join(name)).ok()?.trim().parse::<u64>().ok();
    let limit = files.limits.iter().filter_map(|name| read_number(name)).min()?;
    let stat = directory.join("memory.stat");
    let page_cache = files.page_cache_fields.iter().filter_map(|name| number_after(&stat, name));
    // The usage includes the page cache, which the kernel gives up when memory is needed.
    let in_use = read_number(files.usage).unwrap_or(0).saturating_sub(page_cache.sum());
    Some(limit.saturating_sub(in_use))
}

/// The number that follows the word `name` in a file.
fn number_after(path: &Path, name: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    text.split_whitespace().skip_while(|word| *word != name).nth(1)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn available_with(files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in [("proc/meminfo", "MemAvailable: 8 kB\n")].iter().chain(files) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        available(root.path())
    }

    #[test]
    fn without_a_group_the_machine_decides() {
        assert_eq!(available_with(&[]), Some(8192));
    }

    #[test]
    fn an_ancestor_limits_a_version_2_group_and_its_file_cache_counts_as_free() {
        let files = [
            ("proc/self/cgroup", "0::/a/b\n"),
            ("sys/fs/cgroup/a/b/memory.max", "max\n"),
            ("sys/fs/cgroup/a/memory.max", "5000\n"),
            ("sys/fs/cgroup/a/memory.current", "3000\n"),
            ("sys/fs/cgroup/a/memory.stat", "anon 2000\ninactive_file 700\nactive_file 300\n"),
        ];
        assert_eq!(available_with(&files), Some(3000));
    }

    #[test]
    fn a_container_sees_its_version_1_limit_at_the_root() {
        let files = [
            ("proc/self/cgroup", "5:cpu:/x\n4:memory:/docker/1\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "4000\n"),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", "1000\n"),
        ];
        assert_eq!(available_with(&files), Some(3000));
    }
}
