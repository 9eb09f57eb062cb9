//! Internet addresses in numeric order, IPv4 before IPv6.
//!
//! Logs write an address with a port, a prefix length or a zone, and a dual-stack server writes
//! IPv4 as `::ffff:1.2.3.4`. All of these sort with the bare address, which comes first.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{NotOfType, digits, text};

/// What follows an address.
enum AddressSuffix {
    Nothing,
    PrefixLength(u8),
    Port(u16),
}

/// Appends the key of the address `value`.
pub fn encode(value: &[u8], out: &mut Vec<u8>) -> Result<(), NotOfType> {
    let (address, zone, suffix) = str::from_utf8(value).ok().and_then(parse).ok_or(NotOfType)?;
    match address.to_canonical() {
        IpAddr::V4(address) => {
            out.push(4);
            out.extend_from_slice(&address.octets());
        }
        IpAddr::V6(address) => {
            out.push(6);
            out.extend_from_slice(&address.octets());
            text::encode(zone.as_bytes(), out);
        }
    }
    match suffix {
        AddressSuffix::Nothing => out.push(0),
        AddressSuffix::PrefixLength(length) => out.extend_from_slice(&[1, length]),
        AddressSuffix::Port(port) => out.extend_from_slice(&[2, (port >> 8) as u8, port as u8]),
    }
    Ok(())
}

/// The address, its zone, and what follows them.
fn parse(value: &str) -> Option<(IpAddr, &str, AddressSuffix)> {
    if let Some((address, rest)) = leading_v4(value.as_bytes()) {
        return Some((address.into(), "", suffix(rest, 32)?));
    }
    let (address, rest) = match value.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?,
        None => value.split_at(value.find('/').unwrap_or(value.len())),
    };
    let (address, zone) = address.split_once('%').unwrap_or((address, ""));
    Some((address.parse::<Ipv6Addr>().ok()?.into(), zone, suffix(rest.as_bytes(), 128)?))
}

/// Unlike the standard parser, this takes the padded `010.001.000.009`, as decimal.
fn leading_v4(mut text: &[u8]) -> Option<(Ipv4Addr, &[u8])> {
    let mut octets = [0; 4];
    for (index, octet) in octets.iter_mut().enumerate() {
        let number;
        (number, text) = digits::split(if index == 0 { text } else { text.strip_prefix(b".")? });
        *octet = digits::parse(number).filter(|_| number.len() <= 3)?.try_into().ok()?;
    }
    Some((octets.into(), text))
}

fn suffix(text: &[u8], address_bits: u64) -> Option<AddressSuffix> {
    match text {
        [] => Some(AddressSuffix::Nothing),
        [b':', port @ ..] => digits::parse(port)?.try_into().ok().map(AddressSuffix::Port),
        [b'/', length @ ..] => digits::parse(length)
            .filter(|&length| length <= address_bits)
            .map(|length| AddressSuffix::PrefixLength(length as u8)),
        _ => None,
    }
}
