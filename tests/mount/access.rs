//! Other users.

use crate::Mount;

/// `as USER COMMAND...` runs a command as a user whose one further group is 50.
const AS: &str = r#"as() { setpriv --reuid "$1" --regid "$1" --groups 50 "${@:2}"; }"#;

#[test]
fn by_default_no_other_user_gets_in() {
    Mount::for_root().sh(&format!(
        r#"{AS}
        up --stripe one
        seq 3 >mnt/f
        cp "$SORTFS" sortfs
        for path in mnt/f mnt/sorted/f store/FORMAT one/*; do fails 'Permission denied' as 1001 cat $path; done
        fails 'Permission denied' as 1001 ./sortfs status mnt
        "#
    ));
}

#[test]
fn a_view_and_its_status_are_no_more_readable_than_their_inputs() {
    Mount::for_root().sh(&format!(
        r#"{AS}
        up -o allow_other
        mkdir -m 700 mnt/private; mkdir -m 1777 mnt/all
        for name in open secret team private/f; do seq 3 >mnt/$name; done
        chmod 600 mnt/secret; chmod 640 mnt/team; chgrp 50 mnt/team
        seq 3 >outside; chmod 600 outside; ln -s "$PWD/outside" mnt/link
        view() {{ as 1001 sh -c "echo 'inputs = [$2]' >mnt/all/$1.sortfs.toml"; }}
        view mixed '"../open", "../secret"'; view deep '"../private/*"'; view fine '"../open", "../team"'
        for name in secret private/f link all/mixed all/deep; do
            for tree in sorted status; do fails 'Permission denied' as 1001 cat mnt/$tree/$name; done
        done
        is 0 "$(as 1001 stat -c %s mnt/sorted/all/deep)"
        is '1 2 3 1 1 2 2 3 3' $(as 1001 cat mnt/sorted/team mnt/sorted/all/fine)
        fails 'Permission denied' as 1001 tee mnt/open mnt/new
        cp "$SORTFS" sortfs
        is 'all/fine open team' $(as 1001 ./sortfs status mnt | awk '/ready|sorting/ {{ print $1 }}')
        fails 'Permission denied' as 1001 ./sortfs status mnt/secret
        chmod 600 mnt/open
        fails 'Permission denied' as 1001 cat mnt/sorted/open
        fails 'Permission denied' as 1001 cat mnt/sorted/all/fine

        as 1001 sh -c 'umask 077; seq 2 >mnt/all/own'
        remount
        is '1 2' $(as 1001 cat mnt/sorted/all/own)
        fails 'Permission denied' as 1002 cat mnt/sorted/all/own
        "#
    ));
}

#[test]
fn no_other_users_link_or_manifest_reaches_outside() {
    Mount::for_root().sh(&format!(
        r#"{AS}
        up -o allow_other
        chmod 1777 mnt
        echo 'limit = 1' >outside
        as 1001 ln -s "$PWD/outside" mnt/link
        refuses link 'Invalid argument' "mounting user's links"
        as 1001 sh -c "seq 3 >mnt/f; ln -s $PWD/outside mnt/f.sortfs.toml"
        refuses f 'Invalid argument' "mounting user's links"
        printf '[[stripe]]\npath = "%s"\n' "$PWD/made" >stripe.toml
        fails 'Invalid argument' as 1001 cp stripe.toml mnt/g.sortfs.toml
        as 1001 sh -c 'seq 3 >mnt/g'
        refuses g 'Invalid argument' '[[stripe]]'
        test ! -e made
        "#
    ));
}

#[test]
fn another_user_may_write_and_close_an_inherited_descriptor_and_no_more() {
    Mount::for_root().sh(&format!(
        r#"{AS}
        for options in io=cached io=direct allow_root; do
            up -o $options
            seq 2 >mnt/f; chmod 666 mnt/f
            as 1001 perl -MPOSIX -e 'POSIX::write 3, "3\n", 2 or die $!; POSIX::close 3 or die $!' 3>>mnt/f
            shows f '1 2 3'
            for command in 'cat mnt/f' 'cat mnt/sorted/f' 'ls mnt' 'touch mnt/f' 'rm -f mnt/f'; do
                fails 'Permission denied' as 1001 $command
            done
            down
        done
        "#
    ));
}
