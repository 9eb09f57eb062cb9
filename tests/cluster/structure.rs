//! Comments, footers, records of several lines and JSON arrays, against a plain model.

use crate::structured::{FILTERS, StructuredFile};
use crate::{OWN, Place, SHARED, mpirun};

fn text_of(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

#[test]
fn ranks_share_a_file_of_each_kind() {
    for (index, file) in StructuredFile::all(1 << 20).iter().enumerate() {
        let other_filter = FILTERS[1 + index % 3];
        let runs = [(FILTERS[0], SHARED), (other_filter, "--input in --output out-{rank}")];
        for (filter, arguments) in runs {
            let place = Place::new(&file.manifest(filter));
            place.write("in", file.input());
            place.sort(3, arguments);
            assert!(
                text_of(place.take_result()) == file.sorted(filter),
                "{} {filter:?}",
                file.name
            );
        }
    }
}

#[test]
fn more_ranks_than_records_still_end_the_output_once() {
    let place = Place::new("format = 'json'\nkeys = [':number']\nlimit = 2");
    place.write("in", "[3, 1, 2]\n");
    place.sort(4, SHARED);
    assert_eq!(text_of(place.take_result()), "[1, 2]\n");

    let place = Place::new("footer = 2");
    place.write("in", "b\na\nthe first row of a long footer\nand the second");
    place.sort(4, SHARED);
    let expected = "a\nb\nthe first row of a long footer\nand the second\n";
    assert_eq!(text_of(place.take_result()), expected);
}

#[test]
fn with_a_repeated_header_each_part_is_an_array() {
    let place = Place::new("format = 'json'\nkeys = [':number']");
    place.deal(&["[4, 1]\n", "[3, 2]\n"]);
    place.sort(2, &format!("{OWN} --repeat-header"));
    let part = |name| serde_json::from_slice::<Vec<u32>>(&place.read(name)).unwrap();
    assert_eq!(
        place.outputs().iter().flat_map(|name| part(name)).collect::<Vec<_>>(),
        [1, 2, 3, 4]
    );
}

#[test]
fn rows_that_may_not_be_data_are_warned_of_once() {
    let place = Place::new("format = 'csv'\nkeys = ['part']");
    let rows = "bolt,30\n".repeat(20_000);
    place.write("in", format!("part,qty\n{rows}part,qty\n{rows}Total,7\n"));
    let message = text_of(place.shell(&mpirun(3, SHARED)).stderr);
    for words in ["footer = 1", "is repeated"] {
        assert_eq!(message.matches(words).count(), 1, "{message}");
    }
}
