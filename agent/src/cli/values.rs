//! Values as people type them.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::ops::RangeBounds;
use std::time::Duration;

use rota_core::{Address, PublicKey, parse_duration};
use tracing::level_filters::LevelFilter;

/// `IP:PORT`, `NAME:PORT`, or `:PORT` for every IPv4 interface.
pub fn parse_socket(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let full = if text.starts_with(':') { format!("0.0.0.0{text}") } else { text.into() };
    let sockets = std::net::ToSocketAddrs::to_socket_addrs(&full);
    let first = sockets.ok().and_then(|sockets| sockets.min_by_key(SocketAddr::is_ipv6));
    first.ok_or_else(|| "write it as IP:PORT, such as 127.0.0.1:8080 or 0.0.0.0:7001".into())
}

/// A bare number is refused, since `--rate 500` would more likely mean requests than bytes.
pub fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.trim();
    let has_unit = size.ends_with(|last: char| last.is_ascii_alphabetic());
    let bytes = size.parse::<bytesize::ByteSize>().ok().filter(|_| has_unit).map(|size| size.0);
    let bytes = bytes.ok_or("write a size with a unit, such as 512KiB, 100MB or 10GiB")?;
    (1 << 10..=1 << 60).contains(&bytes).then_some(bytes).ok_or("a size is from 1KiB to 1EiB")
}

/// At the least, a blob's chunk takes half of the default timeout.
pub fn parse_rate(text: &str) -> Result<u64, &'static str> {
    let rate = parse_size(text.trim().trim_end_matches("/s"))?;
    (rate >= 128 << 10).then_some(rate).ok_or("a rate is at least 128KiB")
}

fn duration_in(
    text: &str,
    range: impl RangeBounds<Duration>,
    otherwise: &str,
) -> Result<Duration, String> {
    let duration = parse_duration(text).map_err(|error| error.to_string())?;
    range.contains(&duration).then_some(duration).ok_or_else(|| otherwise.into())
}

pub fn parse_scrub_interval(text: &str) -> Result<Duration, String> {
    duration_in(
        text,
        Duration::from_millis(100)..,
        "the least is 100ms; the scrub cannot be turned off",
    )
}

pub fn parse_level(text: &str) -> Result<LevelFilter, &'static str> {
    text.trim().parse().map_err(|_| "a level is off, error, warn, info, debug or trace")
}

pub fn parse_period(text: &str) -> Result<Duration, String> {
    duration_in(
        text,
        Duration::from_millis(100)..=Duration::from_hours(24),
        "it is from 100ms to a day",
    )
}

pub fn parse_host(text: &str) -> Result<String, &'static str> {
    let name = text.trim();
    let is_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    let is_bare = !name.is_empty() && name.chars().all(is_name);
    is_bare.then(|| name.into()).ok_or("write a host name, with no scheme and no port")
}

/// An endpoint as etcd's clients dial it: a scheme, a host and a port.
pub fn parse_url(text: &str) -> Result<String, &'static str> {
    let url = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let address = url.strip_prefix("http://").or(url.strip_prefix("https://"));
    let (host, port) = address.and_then(|address| address.rsplit_once(':')).unwrap_or_default();
    let ip = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    match (ip.parse::<std::net::IpAddr>(), port.parse::<u16>()) {
        (Ok(ip), _) if ip.is_unspecified() => {
            Err("no client can dial that address; write one of the machine's own")
        }
        (Ok(ip), Ok(1..)) if ip.is_ipv6() == host.starts_with('[') => Ok(url),
        (Err(_), Ok(1..)) if parse_host(host).is_ok_and(|name| name == host) => Ok(url),
        _ => Err("write http://HOST:PORT or https://HOST:PORT"),
    }
}

pub fn parse_value_size(text: &str) -> Result<usize, &'static str> {
    let size = text.trim().parse::<bytesize::ByteSize>().ok().filter(|size| size.0 <= 1 << 40);
    size.map(|size| size.0 as usize).ok_or("write bytes, or a size such as 64MiB, up to 1TiB")
}

/// Also as etcd's tools take it.
pub fn parse_endpoint(text: &str) -> Result<Address, String> {
    let text = text.trim().trim_end_matches('/');
    if text.starts_with("https://") {
        return Err("the benchmark does not speak TLS".into());
    }
    text.trim_start_matches("http://").parse::<Address>().map_err(|error| error.to_string())
}

/// A key as `"$(cat FILE)"` gives it. The shell drops the zero bytes of UTF-16, and leaves the byte
/// order mark of that or of UTF-8.
pub fn parse_saved_key(text: &OsStr) -> Result<PublicKey, String> {
    let (bytes, marks) =
        (text.as_encoded_bytes(), [&b"\xef\xbb\xbf"[..], b"\xff\xfe", b"\xfe\xff"]);
    let bytes = marks.into_iter().find_map(|mark| bytes.strip_prefix(mark)).unwrap_or(bytes);
    String::from_utf8_lossy(bytes).trim().parse::<PublicKey>().map_err(|error| error.to_string())
}

/// Of an item.
pub fn parse_name(text: &str) -> Result<String, String> {
    let most = rota_dbft::MAX_NAME_BYTES;
    (1..=most)
        .contains(&text.len())
        .then(|| text.into())
        .ok_or_else(|| format!("a name has from 1 to {most} bytes"))
}

/// `0.85` or `85%`.
pub fn parse_share(text: &str) -> Result<f64, &'static str> {
    let (number, whole) =
        text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share = number.trim().parse::<f64>().map(|number| number / whole).ok();
    share
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("write a share from 0 to 1, such as 0.85 or 85%")
}

pub fn parse_positive_share(text: &str) -> Result<f64, &'static str> {
    Some(parse_share(text)?)
        .filter(|&share| share >= 1e-18)
        .ok_or("it must be more than 0, and at least 1e-18")
}

pub fn parse_span(text: &str) -> Result<Duration, String> {
    duration_in(
        text,
        Duration::from_secs(1)..=Duration::from_hours(100 * 8766),
        "it is from 1s to 100 years",
    )
}
