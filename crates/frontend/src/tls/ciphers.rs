//! Reads an OpenSSL cipher list as a choice among the TLS 1.2 suites that rustls has.

use std::io;

use rustls::CipherSuite::{self, *};

const SUITES: [(&str, CipherSuite); 6] = [
    (
        "ECDHE-ECDSA-AES128-GCM-SHA256",
        TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
    ),
    (
        "ECDHE-ECDSA-AES256-GCM-SHA384",
        TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
    ),
    (
        "ECDHE-ECDSA-CHACHA20-POLY1305",
        TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
    ),
    (
        "ECDHE-RSA-AES128-GCM-SHA256",
        TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
    ),
    (
        "ECDHE-RSA-AES256-GCM-SHA384",
        TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
    ),
    (
        "ECDHE-RSA-CHACHA20-POLY1305",
        TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
    ),
];

/// Words for suites that we lack select nothing, as in an OpenSSL built without them.
pub fn select(list: &str) -> io::Result<Vec<CipherSuite>> {
    let chosen = SUITES.iter().filter(|(name, _)| is_selected(name, list));
    let chosen: Vec<_> = chosen.map(|&(_, suite)| suite).collect();
    if chosen.is_empty() {
        let names = SUITES.map(|(name, _)| name).join(":");
        let message = format!("-o ssl_ciphers selects none of {names}");
        return Err(io::Error::other(message));
    }
    Ok(chosen)
}

fn is_selected(name: &str, list: &str) -> bool {
    let mut selected = false;
    for term in list.split([':', ' ']) {
        let words = term.strip_prefix(['!', '-']).unwrap_or(term);
        if words.split('+').all(|word| describes(word, name)) {
            if term.starts_with('!') {
                return false;
            }
            selected = !term.starts_with('-');
        }
    }
    selected
}

fn describes(word: &str, name: &str) -> bool {
    match word {
        "ALL" | "DEFAULT" | "HIGH" | "TLSv1.2" => true,
        "ECDH" | "ECDHE" | "EECDH" | "kECDHE" | "kEECDH" => true,
        "AES" | "AESGCM" => name.contains("AES"),
        "AES128" | "AES256" | "CHACHA20" => name.contains(word),
        "ECDSA" | "aECDSA" => name.contains("ECDSA"),
        "aRSA" => name.contains("RSA"),
        _ => word == name,
    }
}
