use std::net::IpAddr;

use super::*;

#[test]
fn addresses_compare_as_the_standard_library_has_them() {
    let values = sample(|rng| match rng.bool() {
        true => IpAddr::from((rng.u32(..) >> rng.u8(..32)).to_be_bytes()),
        false => IpAddr::from((rng.u128(..) >> rng.u8(..128)).to_be_bytes()),
    });
    agree(&values, |ip, out| ip::encode(ip.to_string().as_bytes(), out).unwrap(), Ord::cmp);
    let groups: &[&[&str]] = &[
        &["10.0.0.9", "010.000.000.009", "::ffff:10.0.0.9"],
        &["10.0.0.9/8"],
        &["10.0.0.9:80"],
        &["10.0.0.9:443"],
        &["10.0.0.10"],
        &["::1", "[::1]"],
        &["[::1]:22"],
        &["fe80::1/64"],
        &["FE80::1%eth0"],
    ];
    ascend(groups, ip::encode);
    refuse(
        &["", "1.2.3", "1.2.3.256", "1.2.3.4.5", "1.2.3.4/33", "1.2.3.4:", ":::", "[::1"],
        ip::encode,
    );
}

/// Checks both byte orders of a type, on bits that favour the extremes.
fn numbers_agree<const N: usize>(name: &str, compare: impl Fn([u8; N], [u8; N]) -> Ordering) {
    let byte = |rng: &mut Rng| [0, 0, 0x7F, 0x80, 0xF0, 0xFF, rng.u8(..)][rng.usize(..7)];
    let mut values = sample(|rng| std::array::from_fn::<u8, N, _>(|_| byte(rng)));
    values.extend([0, 0x80].map(|top| std::array::from_fn(|at| if at == 0 { top } else { 0 })));
    for suffix in if N == 1 { &[""][..] } else { &["be", "le"] } {
        let binary = BinaryType::from_name(&format!("{name}{suffix}")).unwrap();
        assert_eq!(binary.width(), Some(N));
        let encode = |&value: &[u8; N], out: &mut Vec<u8>| {
            let mut value = value;
            if *suffix == "le" {
                value.reverse();
            }
            binary.encode(&value, out).unwrap();
        };
        agree(&values, encode, |a, b| compare(*a, *b));
    }
}

#[test]
fn binary_numbers_compare_by_value() {
    macro_rules! integers {
        ($($t:ty)*) => {$(
            numbers_agree(stringify!($t), |a, b| <$t>::from_be_bytes(a).cmp(&<$t>::from_be_bytes(b)));
        )*};
    }
    integers!(u8 u16 u32 u64 i8 i16 i32 i64);
    let floats = |a: f64, b: f64| a.partial_cmp(&b).unwrap_or(a.is_nan().cmp(&b.is_nan()));
    numbers_agree("f32", |a, b| floats(f32::from_be_bytes(a).into(), f32::from_be_bytes(b).into()));
    numbers_agree("f64", |a, b| floats(f64::from_be_bytes(a), f64::from_be_bytes(b)));
}

#[test]
fn packed_decimals_compare_by_value() {
    let values = sample(|rng| rng.i128(-10_i128.pow(30)..10_i128.pow(30)) >> rng.u8(..110));
    let encode = |value: &i128, out: &mut Vec<u8>| {
        let nibbles = format!("{:031}{}", value.abs(), if *value < 0 { 'd' } else { 'c' });
        let field = u128::from_str_radix(&nibbles, 16).unwrap().to_be_bytes();
        BinaryType::Packed.encode(&field, out).unwrap();
    };
    agree(&values, encode, Ord::cmp);
    refuse(&["", "\x12", "\x1A\x1C"], |value, out| BinaryType::Packed.encode(value, out));
}

#[test]
fn ebcdic_compares_as_its_text() {
    let letters = [
        (0, '\0'),
        (0x40, ' '),
        (0x51, 'é'),
        (0x5A, '!'),
        (0x81, 'a'),
        (0xC1, 'A'),
        (0xE9, 'Z'),
        (0xF0, '0'),
    ];
    let values = sample(|rng| -> (Vec<u8>, String) {
        (0..rng.usize(..4)).map(|_| letters[rng.usize(..letters.len())]).unzip()
    });
    agree(&values, |v, out| BinaryType::Ebcdic.encode(&v.0, out).unwrap(), |a, b| a.1.cmp(&b.1));
}
