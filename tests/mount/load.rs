//! Many files and many users at once, within the budget and 1,024 descriptors.

use crate::{Mount, TIGHT};

/// A small file takes no buffer or descriptor for long, and the cache makes way for the tree.
#[test]
fn ten_thousand_small_files() {
    let mount = Mount::with("--memory 16M --stripe one --stripe two");
    mount.sh("seq -w 30000 | tac | split -l 3 -a 4 -d - mnt/f");
    mount.sh(r"cat mnt/sorted/* | paste - - - | tac | tr '\t' '\n' | cmp - <(seq -w 30000)");
    mount.sh(r#"
        is 10000 "$(sortfs status mnt | grep -c ready)"
        manifest all 'inputs = ["f9*"]'
        seq -f %05g 3000 | cmp - mnt/sorted/all
        within_budget 16
        remount
        rm mnt/f*
        eventually space_below 2 one two
    "#);
}

#[test]
fn sixty_four_readers_and_writers() {
    Mount::with(TIGHT).records("f", 15_000).sh(r#"
        sort f >want; cp f mnt/
        write() { if (($1 % 2)); then cp f mnt/$1; else cat f >mnt/$1; fi; cmp want mnt/sorted/$1; cmp f mnt/$1; }
        for n in $(seq 64); do meanwhile write $n; meanwhile cmp want mnt/sorted/f; done
        all_succeed
        within_budget 16
    "#);
}

#[test]
fn sixteen_sorts_share_the_smallest_budget() {
    Mount::with(TIGHT).records("f", 100_000).sh(r#"
        sort f >want
        one() {
            case $(($1 % 4)) in
                0) ln -s "$PWD/f" mnt/$1 ;;
                1) zstd -1 <f >mnt/$1.zst ;;
                *) cp f mnt/$1 ;;
            esac
            cat mnt/sorted/$1 | cmp - want
        }
        for n in $(seq 16); do meanwhile one $n; done
        all_succeed
        within_budget 16
    "#);
}
