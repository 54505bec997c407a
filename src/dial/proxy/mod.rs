//! Tunnels through HTTP and SOCKS5 proxies.

use std::{fmt, str::FromStr};

use tokio::net::TcpStream;

use super::url::authority::{self, STRAY_AT};
use crate::{Error, Secret};

mod env;
mod http;
mod socks;

/// An HTTP or SOCKS5 proxy: `SCHEME://[USER:PASSWORD@]HOST[:PORT]`, with the scheme `http`,
/// `socks5` or `socks5h`.
///
/// With every scheme, the proxy resolves the broker's name. The proxy's user and password are sent
/// unencrypted.
///
/// ```
/// use amqp_sasl::dial::{Dialer, Proxy};
///
/// let proxy: Proxy = "http://ann:pear@proxy.example:3128".parse()?;
/// let dialer = Dialer::new("amqps://broker.example".parse()?).proxy(proxy);
/// # Ok::<(), amqp_sasl::Error>(())
/// ```
#[derive(Clone)]
pub struct Proxy {
    socks: bool,
    pub(super) host: String,
    pub(super) port: u16,
    credentials: Option<(String, Secret)>,
    /// The entries of `no_proxy`, in lower case.
    exceptions: Vec<String>,
}

impl Proxy {
    /// Asks the proxy at the other end of `tcp` to connect us to `host`.
    pub(super) async fn tunnel(
        &self,
        tcp: &mut TcpStream,
        host: &str,
        port: u16,
    ) -> Result<(), Error> {
        // Validate the host before putting it in a request. A host from `Dialer::address` has not
        // been through the URL parser.
        let host = authority::host(host).map_err(|reason| Error::invalid("address", reason))?;
        let credentials = self.credentials.as_ref();
        if self.socks {
            return socks::connect(tcp, &host, port, credentials).await;
        }
        http::connect(tcp, &authority::join(&host, port), credentials).await
    }

    fn parse(text: &str) -> Result<Self, String> {
        // As in curl, a proxy with no scheme is an HTTP proxy.
        let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
        let (socks, default_port) = match &*scheme.to_ascii_lowercase() {
            "http" => (false, 80),
            "socks5" | "socks5h" => (true, 1080),
            _ => return Err("the scheme is not http, socks5 or socks5h".into()),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        if rest.contains(['/', '?', '#']) {
            return Err(if rest.contains('@') { STRAY_AT } else { "it has a path or query" }.into());
        }
        let (user, password, host_port) = authority::split_userinfo(rest)?;
        let (host, port) = authority::host_and_port(host_port, default_port)?;
        let has_credentials = !user.is_empty() || password.is_some();
        let credentials = has_credentials.then(|| (user, password.unwrap_or_default()));
        Ok(Self { socks, host, port, credentials, exceptions: Vec::new() })
    }
}

/// The user name is left out, because a mistyped URL can make the password part of the name.
impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.socks { "socks5" } else { "http" };
        write!(f, "Proxy({scheme}://{})", authority::join(&self.host, self.port))
    }
}

impl FromStr for Proxy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text.trim()).map_err(|reason| Error::invalid("proxy", reason))
    }
}
