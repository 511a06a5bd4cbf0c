//! Reads an OpenSSL cipher list as a choice among the TLS 1.2 suites that rustls has.
//!
//! Order is left out: as with memcached, the client's preference decides.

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
pub fn select(list: &str) -> Vec<CipherSuite> {
    let chosen = SUITES.iter().filter(|&&suite| is_selected(suite, list));
    chosen.map(|&(_, suite)| suite).collect()
}

fn is_selected(suite: (&str, CipherSuite), list: &str) -> bool {
    let mut selected = false;
    // A command such as @STRENGTH needs no separator before it.
    for term in list.replace('@', ":@").split([':', ' ', ';', ',']) {
        let words = term.strip_prefix(['!', '-', '+']).unwrap_or(term);
        if asks_for_over_128_bits(term) && suite.0.contains("AES128") {
            return false;
        }
        if words.split('+').all(|word| describes(word, suite)) {
            match term.as_bytes()[0] {
                b'!' => return false,
                b'-' => selected = false,
                // It only moves a suite to the end.
                b'+' => {}
                _ => selected = true,
            }
        }
    }
    selected
}

fn asks_for_over_128_bits(term: &str) -> bool {
    matches!(term, "@SECLEVEL=4" | "@SECLEVEL=5")
}

fn describes(word: &str, (name, suite): (&str, CipherSuite)) -> bool {
    match word {
        // Red Hat's OpenSSL takes the last for the system's policy.
        "ALL" | "DEFAULT" | "HIGH" | "TLSv1.2" | "PROFILE=SYSTEM" => true,
        "ECDH" | "ECDHE" | "EECDH" | "kECDHE" | "kEECDH" => true,
        "AES" | "AESGCM" | "FIPS" => name.contains("AES"),
        "AES128" | "AES256" | "CHACHA20" => name.contains(word),
        "ECDSA" | "aECDSA" => name.contains("ECDSA"),
        "aRSA" => name.contains("RSA"),
        "SUITEB128" => name.contains("ECDSA-AES"),
        "SUITEB128ONLY" => name.contains("ECDSA-AES128"),
        "SUITEB192" => name.contains("ECDSA-AES256"),
        _ => word == name || Some(word) == suite.as_str(),
    }
}
