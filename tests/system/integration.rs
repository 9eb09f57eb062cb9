//! fstab, systemd, man pages and completions.
//!
//! What must be installed to be tested is laid over /usr/local/bin and /sbin in a private mount
//! namespace, so the machine stays as it was.

use crate::{assert_holds, shell};

/// Runs `script` as root, or as the root of a user namespace, with sortfs and its helper installed.
fn installed(script: &str) -> String {
    shell(&format!(
        r#"
        mkdir bin sbin store
        ln -s "$SORTFS" bin/
        ln -s "$PROJECT/mount-scripts/mount.fuse.sortfs" sbin/
        [ "$(id -u)" -eq 0 ] || as_root=--map-root-user
        unshare ${{as_root:-}} --mount sh -eu <<'END'
            trap 'sortfs unmount mnt 2>/dev/null || true' EXIT
            mount --no-mtab --bind bin /usr/local/bin
            mount --no-mtab --bind sbin /sbin
            {script}
END"#
    ))
}

#[test]
fn an_fstab_line_mounts_and_unmounts() {
    let text = installed(
        r#"
        options=noauto,nofail,noatime,memory=48M,x-systemd.requires-mounts-for=/
        echo "$PWD/store $PWD/mnt fuse.sortfs $options 0 0" >fstab
        mount --fstab fstab --fake "$PWD/mnt"
        mountpoint mnt || true
        mount --fstab fstab "$PWD/mnt"
        findmnt --noheadings --output FSTYPE,OPTIONS mnt
        printf 'b\na\n' >mnt/letters
        sortfs status mnt
        umount mnt
        mount --fstab fstab "$PWD/mnt"
        echo kept: $(cat mnt/sorted/letters)
        umount mnt
        "#,
    );
    let mounted = ["fuse.sortfs", "nosuid", "noatime", "of 48.00 MiB", "kept: a b"];
    assert_holds(&text, &mounted);
    assert!(text.starts_with("mnt is not a mountpoint"), "{text}");
}

#[test]
fn mount_passes_on_the_reason_for_a_failure() {
    let text = installed("mount -t fuse.sortfs store mnt -o memroy=1G 2>&1 || echo status $?");
    assert_holds(&text, &["did you mean memory?", "status 32"]);
}

#[test]
fn systemd_finds_no_fault_in_the_units() {
    let text = installed(
        r#"
        export XDG_RUNTIME_DIR="$PWD"
        for scope in system user; do
            mkdir $scope
            cp "$PROJECT/mount-scripts/$scope/sortfs@.service" $scope/
            systemd-analyze verify --$scope --man=no $scope/sortfs@mnt-sort.service 2>&1
            echo $scope verified
        done
        "#,
    );
    assert_holds(&text, &["system verified", "user verified"]);
    // A misspelt setting is only a warning, which names the unit.
    assert!(!text.contains("sortfs@"), "{text}");
}

#[test]
fn man_pages_and_completions_cover_the_options() {
    let pages = shell("sortfs generate man man; ls man; cat man/sortfs.1");
    assert_holds(&pages, &["sortfs-status.1", "sortfs-probe.1", r"\-\-stripe", "Invalid argument"]);
    for name in ["bash", "zsh", "fish"] {
        let script = shell(&format!("sortfs generate completions {name}"));
        assert_holds(&script, &["stripe", "unmount", "watch"]);
    }
}
