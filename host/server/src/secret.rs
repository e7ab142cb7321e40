//! Making secrets, and the hash by which tokens are stored.

use atoll_cluster::catalog::TokenHash;
use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};

pub fn random<const BYTES: usize>() -> [u8; BYTES] {
    let mut bytes = [0; BYTES];
    SystemRandom::new().fill(&mut bytes).expect("the system gives random bytes");
    bytes
}

/// 192 random bits, as text.
pub fn generate() -> String {
    hex::encode(random::<24>())
}

pub fn hash(token: &[u8]) -> TokenHash {
    TokenHash(digest(&SHA256, token).as_ref().try_into().expect("SHA-256 has 32 bytes"))
}
