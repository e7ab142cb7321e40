//! Which clients are served without TLS.

use crate::Settings;
use crate::settings::Networks;
use atoll_model::{Code, Error};
use std::io;
use tokio::net::TcpStream;

pub struct PlaintextPolicy {
    allowed: Networks,
    offers_tls: bool,
}

impl PlaintextPolicy {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { allowed: settings.plaintext_from.clone(), offers_tls: settings.tls_cert.is_some() }
    }

    /// What a client that has connected without TLS is told, unless `plaintext_from` has it.
    pub fn refusal(&self, stream: &TcpStream) -> io::Result<Option<Error>> {
        let client = stream.peer_addr()?.ip().to_canonical();
        if self.allowed.contains(client, stream.local_addr()?.ip()) {
            return Ok(None);
        }
        let remedy = if self.offers_tls {
            "connect with TLS"
        } else {
            "give the node `tls_cert` and `tls_key`"
        };
        let message = format!(
            "{client} is not served without TLS, as others could read its tokens and data; \
             {remedy}, or add the address to the node's `plaintext_from`"
        );
        Ok(Some(Error::new(Code::Forbidden, message)))
    }
}
