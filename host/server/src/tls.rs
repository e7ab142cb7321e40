//! The certificate that both client ports present, which can be replaced while they serve.

use crate::Settings;
use crate::settings::read_text;
use anyhow::{Context, Result, anyhow};
use atoll_https::{parse_certificates, provider};
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio_rustls::TlsAcceptor;

pub const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// What `tls_cert` and `tls_key` held when they were last read with success.
#[derive(Debug)]
pub struct Certificate {
    chain_file: PathBuf,
    key_file: PathBuf,
    current: RwLock<Arc<CertifiedKey>>,
}

impl Certificate {
    /// Reads the node's certificate, if it has one.
    pub fn load(settings: &Settings) -> Result<Option<Arc<Self>>> {
        let files = settings.tls_cert.clone().zip(settings.tls_key.clone());
        let Some((chain_file, key_file)) = files else { return Ok(None) };
        let current = RwLock::new(read_settings(&chain_file, &key_file)?);
        Ok(Some(Arc::new(Self { chain_file, key_file, current })))
    }

    /// Reads the files again, for the connections to come. If that fails, nothing changes.
    pub fn reload(&self) -> Result<()> {
        let renewed = read_settings(&self.chain_file, &self.key_file)?;
        *self.current.write() = renewed;
        Ok(())
    }

    /// An acceptor that offers these application protocols, by their ALPN names.
    pub fn acceptor(self: Arc<Self>, protocols: &[&[u8]]) -> TlsAcceptor {
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports the default TLS versions")
            .with_no_client_auth()
            .with_cert_resolver(self);
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        Arc::new(config).into()
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.read().clone())
    }
}

fn read_settings(chain_file: &Path, key_file: &Path) -> Result<Arc<CertifiedKey>> {
    read_identity(chain_file, key_file).context("cannot use `tls_cert` and `tls_key`")
}

/// The certificates in a PEM file, of which there must be one at least.
pub fn read_certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    parse_certificates(&read_text(file)?).map_err(|fault| anyhow!("{}: {fault}", file.display()))
}

/// A certificate chain with its private key, from their PEM files.
pub fn read_identity(chain_file: &Path, key_file: &Path) -> Result<Arc<CertifiedKey>> {
    let chain = read_certificates(chain_file)?;
    let key = PrivateKeyDer::from_pem_slice(read_text(key_file)?.as_bytes())
        .with_context(|| format!("cannot read a PEM key from {}", key_file.display()))?;
    let identity = CertifiedKey::from_der(chain, key, &provider()).with_context(|| {
        format!("the key in {} does not go with {}", key_file.display(), chain_file.display())
    })?;
    Ok(Arc::new(identity))
}
