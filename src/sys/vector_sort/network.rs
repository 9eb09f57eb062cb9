//! Bitonic sorting networks over rows of eight lanes, of any width.
//!
//! A network makes the same comparisons whatever the numbers are, so it has no branch to mispredict
//! and makes eight comparisons at a time.

/// The most words that a network sorts.
pub const NETWORK_WORDS: usize = 64;

/// Eight numbers in a vector.
pub trait NetworkRow: Copy {
    /// The lesser and the greater number of each lane.
    fn order(self, other: Self) -> (Self, Self);
    /// Gives each lane `i` the number of lane `i ^ FLIP`.
    fn swap<const FLIP: i32>(self) -> Self;
    /// Takes from `upper` each lane `i` that lies above lane `i ^ FLIP`.
    fn blend<const FLIP: i32>(self, upper: Self) -> Self;
    /// Exchanges rows and columns.
    fn transpose(rows: [Self; 8]) -> [Self; 8];
}

/// Sorts eight numbers.
#[inline(always)]
pub fn sort_row<R: NetworkRow>(row: R) -> R {
    let fours = exchange::<1, R>(exchange::<3, R>(exchange::<1, R>(row)));
    exchange::<1, R>(exchange::<2, R>(exchange::<7, R>(fours)))
}

/// Sorts sixteen numbers.
#[inline(always)]
pub fn sort_pair<R: NetworkRow>(first: R, second: R) -> [R; 2] {
    let (less, greater) = sort_row(first).order(sort_row(second).swap::<7>());
    [sort_bitonic(less), sort_bitonic(greater)]
}

/// Sorts eight numbers that rise and then fall, or are a rotation of such.
#[inline(always)]
fn sort_bitonic<R: NetworkRow>(row: R) -> R {
    exchange::<1, R>(exchange::<2, R>(exchange::<4, R>(row)))
}

/// Compares the rows of each pair, lane by lane. The second gets the greater numbers.
macro_rules! order_rows {
    ($rows:ident: $($a:literal $b:literal),*) => {
        $(($rows[$a], $rows[$b]) = $rows[$a].order($rows[$b]);)*
    };
}

/// Sorts 64 numbers. The network sorts down the columns and transposes at the end, so that most
/// steps compare whole rows, and need no shuffle.
#[inline(always)]
pub fn sort_square<R: NetworkRow>(mut rows: [R; 8]) -> [R; 8] {
    // The shortest network for eight inputs sorts each column.
    order_rows!(rows: 0 2, 1 3, 4 6, 5 7, 0 4, 1 5, 2 6, 3 7, 0 1, 2 3, 4 5, 6 7);
    order_rows!(rows: 2 4, 3 5, 1 4, 3 6, 1 2, 3 4, 5 6);
    merge_columns::<1, R>(&mut rows);
    merge_columns::<3, R>(&mut rows);
    merge_columns::<7, R>(&mut rows);
    R::transpose(rows)
}

/// Merges the two sorted halves of each group of `FLIP + 1` columns.
#[inline(always)]
fn merge_columns<const FLIP: i32, R: NetworkRow>(rows: &mut [R; 8]) {
    for row in 0..4 {
        let (less, greater) = rows[row].order(rows[7 - row].swap::<FLIP>());
        rows[row] = less.blend::<FLIP>(greater);
        rows[7 - row] = greater.blend::<FLIP>(less).swap::<FLIP>();
    }
    for row in &mut *rows {
        *row = match FLIP {
            1 => *row,
            3 => exchange::<1, R>(*row),
            _ => exchange::<1, R>(exchange::<2, R>(*row)),
        };
    }
    order_rows!(rows: 0 4, 1 5, 2 6, 3 7, 0 2, 1 3, 4 6, 5 7, 0 1, 2 3, 4 5, 6 7);
}

/// Compares each lane `i` with lane `i ^ FLIP`. The upper one gets the greater number.
#[inline(always)]
fn exchange<const FLIP: i32, R: NetworkRow>(row: R) -> R {
    let (less, greater) = row.order(row.swap::<FLIP>());
    less.blend::<FLIP>(greater)
}
