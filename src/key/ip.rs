//! Internet addresses in numeric order, IPv4 before IPv6.
//!
//! Logs write an address with a port, a prefix length or a zone, and a dual-stack server writes
//! IPv4 as `::ffff:1.2.3.4`. All of these sort just after the bare address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{NotOfType, digits, text};

/// What follows an address.
enum AddressSuffix {
    Nothing,
    PrefixLength(u8),
    Port(u16),
}

/// An address as a log writes it.
struct WrittenAddress<'a> {
    address: IpAddr,
    /// What follows the `%` of an IPv6 address, such as `eth0`.
    zone: &'a str,
    suffix: AddressSuffix,
}

/// Appends the key of the address `value`.
pub fn encode(value: &[u8], out: &mut Vec<u8>) -> Result<(), NotOfType> {
    let written = str::from_utf8(value).ok().and_then(parse);
    let WrittenAddress { address, zone, suffix } = written.ok_or(NotOfType)?;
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

fn parse(value: &str) -> Option<WrittenAddress<'_>> {
    let mut rest = value.as_bytes();
    if let Some(address) = take_ipv4(&mut rest) {
        let suffix = parse_suffix(rest, 32)?;
        return Some(WrittenAddress { address: address.into(), zone: "", suffix });
    }
    // A port can follow an IPv6 address only after brackets.
    let (address, rest) = match value.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?,
        None => value.split_at(value.find('/').unwrap_or(value.len())),
    };
    let (address, zone) = address.split_once('%').unwrap_or((address, ""));
    let address = address.parse::<Ipv6Addr>().ok()?.into();
    Some(WrittenAddress { address, zone, suffix: parse_suffix(rest.as_bytes(), 128)? })
}

/// Takes the IPv4 address that begins `text`. Unlike the standard library, this reads the padded
/// `010.001.000.009` too, as decimal.
fn take_ipv4(text: &mut &[u8]) -> Option<Ipv4Addr> {
    let mut octets = [0; 4];
    for (index, octet) in octets.iter_mut().enumerate() {
        if index > 0 {
            *text = text.strip_prefix(b".")?;
        }
        let number = digits::take(text);
        *octet = digits::parse(number).filter(|_| number.len() <= 3)?.try_into().ok()?;
    }
    Some(octets.into())
}

fn parse_suffix(text: &[u8], address_bits: u64) -> Option<AddressSuffix> {
    match text {
        [] => Some(AddressSuffix::Nothing),
        [b':', port @ ..] => digits::parse(port)?.try_into().ok().map(AddressSuffix::Port),
        [b'/', length @ ..] => digits::parse(length)
            .filter(|&length| length <= address_bits)
            .map(|length| AddressSuffix::PrefixLength(length as u8)),
        _ => None,
    }
}
