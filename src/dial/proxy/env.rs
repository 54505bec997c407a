//! The environment's proxy settings.

use std::net::IpAddr;

use zeroize::Zeroizing;

use super::Proxy;
use crate::Error;

impl Proxy {
    /// Returns the proxy that the environment variables name, if any. The dialer never reads them
    /// by itself.
    ///
    /// The proxy is taken from the first of `https_proxy`, `HTTPS_PROXY`, `all_proxy`, `ALL_PROXY`
    /// and `http_proxy` that is set. The hosts, domains and networks in `no_proxy` or `NO_PROXY`
    /// are dialled directly.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if that variable holds no proxy that we can use.
    pub fn from_env() -> Result<Option<Self>, Error> {
        Self::from_variables(|name| std::env::var(name).ok())
    }

    fn from_variables(get: impl Fn(&str) -> Option<String>) -> Result<Option<Self>, Error> {
        let first = |names: &[&'static str]| {
            let mut set = names.iter().filter_map(|&name| Some((name, Zeroizing::new(get(name)?))));
            set.find(|(_, value)| !value.trim().is_empty())
        };
        // `HTTP_PROXY` is left out, because under CGI a request header can set that variable.
        let names = ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY", "http_proxy"];
        let Some((name, value)) = first(&names) else { return Ok(None) };
        let mut proxy = Self::parse(value.trim()).map_err(|reason| Error::invalid(name, reason))?;
        if let Some((_, list)) = first(&["no_proxy", "NO_PROXY"]) {
            let entries = list.split([',', ' ']).filter(|entry| !entry.is_empty());
            proxy.exceptions = entries.map(str::to_ascii_lowercase).collect();
        }
        Ok(Some(proxy))
    }

    pub(in crate::dial) fn is_for(&self, host: &str) -> bool {
        !self.exceptions.iter().any(|entry| covers(entry, host))
    }
}

fn covers(entry: &str, host: &str) -> bool {
    if entry == "*" {
        return true;
    }
    if let Ok(address) = host.parse() {
        return in_network(entry, address).unwrap_or(false);
    }
    let domain = entry.trim_start_matches(['*', '.']).trim_end_matches('.');
    let host = host.trim_end_matches('.').to_ascii_lowercase();
    host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

fn in_network(entry: &str, address: IpAddr) -> Option<bool> {
    let (network, prefix) = entry.split_once('/').unwrap_or((entry, "128"));
    let (equal_bits, all) = match (network.trim_matches(['[', ']']).parse().ok()?, address) {
        (IpAddr::V4(a), IpAddr::V4(b)) => ((a.to_bits() ^ b.to_bits()).leading_zeros(), 32),
        (IpAddr::V6(a), IpAddr::V6(b)) => ((a.to_bits() ^ b.to_bits()).leading_zeros(), 128),
        _ => return None,
    };
    Some(equal_bits >= prefix.parse::<u32>().ok()?.min(all))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(variables: &[(&str, &str)]) -> Result<Option<Proxy>, Error> {
        Proxy::from_variables(|name| Some(variables.iter().find(|(key, _)| *key == name)?.1.into()))
    }

    #[test]
    fn the_first_variable_that_is_set_names_the_proxy() {
        let both = [("https_proxy", ""), ("http_proxy", "a:1"), ("ALL_PROXY", "socks5://b")];
        let proxy = read(&both).unwrap().unwrap();
        assert_eq!((proxy.socks, &*proxy.host, proxy.port), (true, "b", 1080));
        assert!(read(&[("HTTP_PROXY", "a:1")]).unwrap().is_none());
        let error = read(&[("HTTPS_PROXY", "socks4://u:Qz7@a")]).unwrap_err().to_string();
        assert!(error.contains("HTTPS_PROXY") && !error.contains("Qz7"), "{error}");
    }

    #[test]
    fn no_proxy_takes_hosts_domains_and_networks() {
        let list = "localhost, dotted., .Corp.example,10.0.0.0/8,[::1]";
        let proxy = read(&[("all_proxy", "a"), ("NO_PROXY", list)]).unwrap().unwrap();
        for host in [
            "localhost",
            "localhost.",
            "dotted",
            "corp.example",
            "mq.corp.example",
            "10.1.2.3",
            "::1",
        ] {
            assert!(!proxy.is_for(host), "{host}");
        }
        for host in ["notcorp.example", "example", "11.0.0.1", "::2"] {
            assert!(proxy.is_for(host), "{host}");
        }
        assert!(!read(&[("all_proxy", "a"), ("no_proxy", "*")]).unwrap().unwrap().is_for("b"));
    }
}
