//! Sorts that take over the runs of an earlier one, after an edit just where a run ends.

use super::{InputSorter, ReusableRun, SortResources, SortedInput, combine_inputs, head};
use crate::manifest::{Manifest, SortSpec};
use crate::sort::passes;

/// Sorts `before`, and then `after` with the first sort's one reusable run. Returns the output, and
/// whether that run was taken over.
fn sort_again(manifest: &str, before: &str, after: &str) -> (String, bool) {
    let spec = SortSpec::resolve(&[&Manifest::parse("m", manifest.as_bytes()).unwrap()]).unwrap();
    let resources = SortResources { memory: Some(16 << 20), ..SortResources::default() };
    let job = resources.job(resources.engine().unwrap(), &spec);
    let sort = |text: &str, earlier: Vec<ReusableRun>| -> SortedInput {
        let bytes = text.as_bytes();
        let layout = head::layout_of(&job, &spec, "a", &mut &*bytes).unwrap();
        let mut sorter = InputSorter::new(&job, "a", layout, None);
        let open = |range: std::ops::Range<u64>| &bytes[range.start as usize..range.end as usize];
        sorter.read_reusing(earlier, bytes.len() as u64, open).unwrap();
        sorter.finish().unwrap()
    };
    let earlier = sort(before, Vec::new()).reusable_runs;
    let [ReusableRun { run, .. }] = &earlier[..] else { panic!("{} runs", earlier.len()) };
    let sorted = sort(after, earlier.clone());
    let was_reused = sorted.runs.iter().any(|own| std::sync::Arc::ptr_eq(own, run));
    let combined = combine_inputs(&[("a", &sorted)]).unwrap();
    let merge = passes::prepare_final_merge(&job, combined.chains).unwrap().merge;
    let mut output = Vec::new();
    let append = |bytes: &[u8]| {
        output.extend_from_slice(bytes);
        Ok(())
    };
    combined.frame.write_around(&merge, None, append).unwrap();
    (String::from_utf8(output).unwrap(), was_reused)
}

#[test]
fn a_run_is_sorted_again_if_the_next_line_now_continues_its_last_record() {
    let manifest = "record_start = '^>'";
    let before = ">c\n>b\n>a\n";
    assert_eq!(sort_again(manifest, before, ">c\n>b\n>a\nx\n"), (">a\nx\n>b\n>c\n".into(), true));
    assert_eq!(sort_again(manifest, before, ">c\n>b\n a\n"), (">b\n a\n>c\n".into(), false));
}

#[test]
fn a_run_is_sorted_again_if_its_last_row_is_now_the_footer() {
    let before = "c\nb\na\n";
    assert_eq!(sort_again("footer = 1", before, "c\nb\na\n0\n"), ("a\nb\nc\n0\n".into(), true));
    assert_eq!(sort_again("footer = 1", before, "c\nb\n"), ("c\nb\n".into(), false));
}
