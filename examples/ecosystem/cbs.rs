//! Sends a token to Azure's `$cbs` node with fe2o3-amqp-cbs, as Azure's own clients do, and then
//! sends a message.
//!
//! Usage: `cbs 'Endpoint=sb://HOST/;SharedAccessKeyName=NAME;SharedAccessKey=KEY;EntityPath=QUEUE'`

use std::{
    env,
    error::Error,
    time::{SystemTime, UNIX_EPOCH},
};

use amqp_sasl::{
    SaslConnector,
    dial::{Dialer, Url},
    mechanism::Anonymous,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use fe2o3_amqp::{Connection, Sender, Session};
use fe2o3_amqp_cbs::{client::CbsClient, token::CbsToken};
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::Sha256;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let url: Url = env::args().nth(1).ok_or("usage: cbs CONNECTION_STRING")?.parse()?;
    let entity = url.parameter("EntityPath").ok_or("the string has no EntityPath")?;

    // Log in without the key. It is only used to sign the token.
    let dialer = Dialer::new(url.clone()).connector(SaslConnector::new(Anonymous::new()));
    let stream = dialer.connect().await?;
    let builder = Connection::builder().container_id("example").hostname(url.host());
    let mut connection = builder.open_with_stream(stream).await?;
    let mut session = Session::begin(&mut connection).await?;

    let audience = format!("sb://{}/{entity}", url.host());
    let token = CbsToken::new(sign(&url, &audience)?, "servicebus.windows.net:sastoken", None);
    let mut cbs = CbsClient::attach(&mut session).await?;
    cbs.put_token(&audience, token).await?;
    println!("the token was taken");

    let mut sender = Sender::attach(&mut session, "sender", entity).await?;
    sender.send("hello").await?.accepted_or("the message was not accepted")?;
    println!("the message was accepted");
    Ok(connection.close().await?)
}

/// Returns the connection string's shared access signature, or else makes one that lasts an hour.
fn sign(url: &Url, audience: &str) -> Result<String, Box<dyn Error>> {
    if let Some(signature) = url.parameter("SharedAccessSignature") {
        return Ok(signature.into());
    }
    let encode = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
    let resource = encode(audience);
    let expiry = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs() + 3600;
    // Azure signs with the key's Base64 text itself, so do not decode it.
    let key = url.password().ok_or("the string has no SharedAccessKey")?;
    let mut mac = Hmac::<Sha256>::new_from_slice(key.as_bytes())?;
    mac.update(format!("{resource}\n{expiry}").as_bytes());
    let signature = encode(&BASE64_STANDARD.encode(mac.finalize().into_bytes()));
    Ok(format!(
        "SharedAccessSignature sr={resource}&sig={signature}&se={expiry}&skn={}",
        url.user()
    ))
}
