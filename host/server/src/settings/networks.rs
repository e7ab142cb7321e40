//! The clients that may do without TLS, by their addresses.

use anyhow::{Context, Result};
use ipnet::IpNet;
use std::net::IpAddr;

/// The ranges that the internet does not route, and in which networks number their own machines.
const PRIVATE: [&str; 12] = [
    "127.0.0.0/8",
    "10.0.0.0/8",
    "172.16.0.0/12",
    "192.168.0.0/16",
    // Shared address space (RFC 6598), which Tailscale and many Kubernetes clusters use.
    "100.64.0.0/10",
    "169.254.0.0/16",
    // These two are set aside for benchmarks and for the future. Clouds give them to pods.
    "198.18.0.0/15",
    "240.0.0.0/4",
    "::1/128",
    "fc00::/7",
    "fe80::/10",
    "fec0::/10",
];
const ANY: [&str; 2] = ["0.0.0.0/0", "::/0"];

/// A set of clients' addresses.
#[derive(Clone, Debug, Default)]
pub struct Networks {
    ranges: Vec<IpNet>,
    /// Whether it has this machine, under whichever of its addresses.
    has_own: bool,
}

impl Networks {
    /// Reads a list, with commas, of `private`, `any`, addresses and networks.
    pub(super) fn parse(text: &str) -> Result<Self> {
        let mut networks = Self::default();
        for word in text.split(',').map(str::trim).filter(|word| !word.is_empty()) {
            networks.has_own |= word == "private";
            let ranges: &[&str] = match word {
                "private" => &PRIVATE,
                "any" => &ANY,
                _ => &[word],
            };
            for range in ranges {
                let address = || range.parse::<IpAddr>().ok().map(IpNet::from);
                networks.ranges.push(range.parse().ok().or_else(address).with_context(|| {
                    format!("{range:?} is not private, any, or a network such as 203.0.113.0/24")
                })?);
            }
        }
        Ok(networks)
    }

    /// Whether it has a client that has connected from `client` to this node's address `own`.
    pub(crate) fn contains(&self, client: IpAddr, own: IpAddr) -> bool {
        // A socket that listens on `[::]` shows IPv4 clients as `::ffff:a.b.c.d`.
        let client = client.to_canonical();
        (self.has_own && client == own.to_canonical())
            || self.ranges.iter().any(|range| range.contains(&client))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks which of the addresses, which have spaces between them, a setting admits.
    #[track_caller]
    fn check(setting: &str, inside: &str, outside: &str) {
        let (networks, own) = (Networks::parse(setting).unwrap(), "192.0.2.1".parse().unwrap());
        for (addresses, wanted) in [(inside, true), (outside, false)] {
            for address in addresses.split_whitespace() {
                let client: IpAddr = address.parse().unwrap();
                assert_eq!(networks.contains(client, own), wanted, "{address}");
                if let IpAddr::V4(client) = client {
                    let mapped = client.to_ipv6_mapped().into();
                    assert_eq!(networks.contains(mapped, own), wanted, "{mapped}");
                }
            }
        }
    }

    #[test]
    fn private_means_this_machine_and_what_the_internet_does_not_route() {
        check(
            "private",
            "127.0.0.1 127.9.9.9 10.0.0.0 10.255.255.255 172.16.0.0 172.31.255.255 192.168.3.4 \
             100.64.0.0 100.127.255.255 169.254.7.7 198.19.0.1 240.1.2.3 192.0.2.1 \
             ::1 fc00::1 fdff::1 fe80::1 febf::1",
            "9.255.255.255 11.0.0.0 172.15.255.255 172.32.0.0 192.169.0.0 100.63.255.255 \
             100.128.0.0 169.255.0.0 192.0.2.2 203.0.113.9 2001:db8::1 fbff::1 fe00::1 \
             64:ff9b::10.0.0.1 2002:a00:1:: ::10.0.0.1",
        );
    }

    #[test]
    fn a_list_admits_what_it_names_and_no_more() {
        check("private, 203.0.113.0/24", "10.0.0.1 203.0.113.255", "203.0.114.0");
        check("2001:db8::/32,198.51.100.7", "2001:db8::1 198.51.100.7", "::1 192.0.2.1");
        check("any", "203.0.113.9 2001:db8::1 127.0.0.1", "");
        for text in ["public", "10.0.0.0/33", "example.com"] {
            assert!(Networks::parse(text).unwrap_err().to_string().contains(text));
        }
    }
}
