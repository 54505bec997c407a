//! What XOAUTH2 and OAUTHBEARER share: `key=value` pairs ended by 0x01, and one challenge that
//! gives the reason for a failure.

use crate::{
    Secret,
    mechanism::{
        Accepted, ClientExchange, MechanismError, MechanismErrorKind, Properties, Reply,
        ServerExchange,
        callback::{ClientSecret, CredentialCheck, SecretCallback},
    },
};

pub(super) fn properties() -> Properties {
    // A successful login is one message. Only a refused token needs a second one.
    Properties::default().with_strength(30).with_single_message(true).with_renewable(true)
}

/// Refuses a name or a fixed token that contains a separator byte, which would corrupt the message.
pub(super) fn check(
    names: &[&str],
    token: &ClientSecret<SecretCallback>,
) -> Result<(), MechanismError> {
    names.iter().try_for_each(|name| check_value(name.as_bytes()))?;
    token.fixed().map_or(Ok(()), check_token)
}

fn check_token(token: &Secret) -> Result<(), MechanismError> {
    if token.is_empty() {
        return Err(MechanismError::unusable("the token is empty"));
    }
    check_value(token.as_bytes())
}

fn check_value(value: &[u8]) -> Result<(), MechanismError> {
    if value.iter().any(|&byte| byte <= 1) {
        return Err(MechanismError::unusable("the token or a name contains the byte 0x00 or 0x01"));
    }
    Ok(())
}

/// The client's side: sends `head` and the token, and answers a failure with `acknowledgement`.
pub(super) async fn present(
    mut server: ClientExchange<'_>,
    head: String,
    token: &ClientSecret<SecretCallback>,
    acknowledgement: &[u8],
) -> Result<(), MechanismError> {
    let token = token.get().await?;
    check_token(&token)?;
    let token = token.as_bytes();
    let message = [head.as_bytes(), b"auth=Bearer ", token, b"\x01\x01"];
    let Reply::Challenge(reason) =
        server.send_parts(&message).await.map_err(|e| e.redact(token))?
    else {
        return Ok(());
    };
    // A challenge means that the token was refused, so ignore the server's answer to our
    // acknowledgement.
    let _ = server.send(acknowledgement).await;
    if reason.is_empty() {
        return Err(MechanismError::refused(
            "the server answered the token with a failure challenge",
        ));
    }
    Err(MechanismError::quoting(MechanismErrorKind::Refused, reason.as_bytes()).redact(token))
}

/// Returns the value of `key` in `pairs`. Fails if the pairs are malformed, or have `key` twice.
pub(super) fn value<'a>(pairs: &'a str, key: &str) -> Result<Option<&'a str>, MechanismError> {
    const MALFORMED: MechanismError = MechanismError::malformed(
        "the message is not a list of distinct key=value pairs ended by 0x01",
    );

    let mut found = None;
    for pair in pairs.strip_suffix("\x01\x01").ok_or(MALFORMED)?.split('\x01') {
        let (name, value) = pair.split_once('=').ok_or(MALFORMED)?;
        if name == key && found.replace(value).is_some() {
            return Err(MALFORMED);
        }
    }
    Ok(found)
}

/// The server's side: reads the client's message, which `parse` splits into a user name and the
/// pairs. Then calls `check` with the token, and sends the challenge `failure` if the token is
/// refused.
pub(super) async fn verify(
    mut client: ServerExchange<'_>,
    check: &CredentialCheck,
    parse: impl Fn(&[u8]) -> Result<(String, &str), MechanismError>,
    failure: &'static [u8],
) -> Result<Accepted, MechanismError> {
    let message = client.first_message().await?;
    let (user, pairs) = parse(message.as_bytes())?;
    let asking = match value(pairs, "auth")?.and_then(|auth| auth.split_once(' ')) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("Bearer") => check.verify(
            user.as_bytes(),
            token.trim_start_matches(' ').as_bytes(),
            client.context(),
        ),
        _ => Err(MechanismError::refused("the message holds no bearer token")),
    };
    drop(message);
    match async { asking?.await }.await {
        // The identity comes from the token. A different name in the message counts as an authzid.
        Ok(identity) => Ok(identity.with_authzid(&user).into()),
        Err(error) if error.kind() == MechanismErrorKind::Refused => {
            Err(error.with_last_challenge(failure))
        }
        Err(error) => Err(error),
    }
}
