//! SOCKS5: <https://www.rfc-editor.org/rfc/rfc1928>, with the login of RFC 1929.

use std::io::{self, ErrorKind};

use tokio::net::TcpStream;
use tokio_socks::{Error as Socks, tcp::Socks5Stream};

use crate::{Error, Secret, Step};

pub(super) async fn connect(
    tcp: &mut TcpStream,
    host: &str,
    port: u16,
    credentials: Option<&(String, Secret)>,
) -> Result<(), Error> {
    let result = match credentials {
        Some((user, password)) => {
            let not_text = || Error::invalid("proxy", "the password is not UTF-8");
            let password = password.to_str().ok_or_else(not_text)?;
            Socks5Stream::connect_with_password_and_socket(tcp, (host, port), user, password).await
        }
        None => Socks5Stream::connect_with_socket(tcp, (host, port)).await,
    };
    result.map(drop).map_err(explain)
}

fn explain(error: Socks) -> Error {
    let (kind, hint) = match error {
        Socks::Io(cause) => return Error::transport(Step::Proxy, false, cause),
        Socks::InvalidAuthValues(reason) => return Error::invalid("proxy", reason),
        Socks::NoAcceptableAuthMethods
        | Socks::AuthorizationRequired
        | Socks::PasswordAuthFailure(_) => {
            (ErrorKind::PermissionDenied, "check the proxy's user and password")
        }
        Socks::ConnectionNotAllowedByRuleset => {
            (ErrorKind::Unsupported, "the proxy does not allow this host or port")
        }
        Socks::GeneralSocksServerFailure
        | Socks::NetworkUnreachable
        | Socks::HostUnreachable
        | Socks::ConnectionRefused
        | Socks::TtlExpired => (ErrorKind::ConnectionRefused, "it could not reach the broker"),
        _ => (ErrorKind::InvalidData, "check the proxy's port and scheme"),
    };
    let cause = io::Error::new(kind, format!("SOCKS5 failed ({error}): {hint}"));
    Error::Io { step: Step::Proxy, cause }
}
