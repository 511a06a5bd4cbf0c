//! Follows the client certificates that OpenSSL's commands make and the web's rules forbid: those
//! of version 1 (`x509 -req`), those marked as authorities (`req -x509`), and self-signed ones that
//! are themselves listed.
//!
//! It fails closed. A chain with name constraints, or a critical extension that is not checked
//! here, is left to webpki. That in turn ignores key usages and all that a listed certificate says
//! of itself, so its chains are held to [`Certificate::may_log_in`] and [`Certificate::may_sign`].

use rustls::pki_types::{
    CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use x509_cert::TbsCertificate;
use x509_cert::der::oid::db::rfc5280::{
    ID_CE_BASIC_CONSTRAINTS, ID_CE_CERTIFICATE_POLICIES, ID_CE_EXT_KEY_USAGE, ID_CE_KEY_USAGE,
    ID_CE_NAME_CONSTRAINTS, ID_CE_SUBJECT_ALT_NAME, ID_KP_CLIENT_AUTH,
};
use x509_cert::der::{AnyRef, Decode, Encode, Reader, SliceReader};
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage};

/// Bounds the signatures that a stranger can have us check.
const MAX_INTERMEDIATES: usize = 6;

type Algorithms<'a> = &'a [&'a dyn SignatureVerificationAlgorithm];

#[derive(Debug)]
pub struct Certificate {
    pub public_key: SubjectPublicKeyInfoDer<'static>,
    parsed: x509_cert::Certificate,
    /// The part that the issuer signed, byte for byte.
    signed: Vec<u8>,
    constraints: Option<BasicConstraints>,
    key_usage: Option<KeyUsage>,
    purposes: Option<ExtendedKeyUsage>,
}

pub fn is_trusted(
    client: &CertificateDer<'_>,
    intermediates: &[CertificateDer<'_>],
    listed: &[&Certificate],
    algorithms: Algorithms<'_>,
    now: UnixTime,
) -> bool {
    let client = Certificate::parse(client);
    let Some(client) = client.filter(|client| client.is_understood() && client.may_log_in(now))
    else {
        return false;
    };
    if client.names_as_issuer(&client) && listed.iter().any(|one| one.signed == client.signed) {
        return true;
    }

    let intermediates = intermediates.iter().take(MAX_INTERMEDIATES);
    let intermediates: Vec<_> = intermediates.filter_map(Certificate::parse).collect();
    let mut subject = &client;
    for depth in 0..=intermediates.len() {
        let may_be_issuer = |issuer: &&Certificate| {
            subject.names_as_issuer(issuer) && issuer.is_understood() && issuer.may_sign(depth, now)
        };
        let is_issuer = |issuer: &Certificate| subject.is_signed_by(issuer, algorithms);
        if listed.iter().copied().filter(may_be_issuer).any(is_issuer) {
            return true;
        }
        // Only being listed makes an authority of a certificate that does not say that it is one.
        let mut authorities = intermediates.iter().filter(|one| one.constraints.is_some());
        match authorities.find(may_be_issuer) {
            Some(issuer) if is_issuer(issuer) => subject = issuer,
            _ => break,
        }
    }
    false
}

pub fn has_signed(
    key: &SubjectPublicKeyInfoDer<'_>,
    algorithm: &dyn SignatureVerificationAlgorithm,
    message: &[u8],
    signature: &[u8],
) -> bool {
    webpki::RawPublicKeyEntity::try_from(key)
        .and_then(|key| key.verify_signature(algorithm, message, signature))
        .is_ok()
}

impl Certificate {
    pub fn parse(der: &CertificateDer<'_>) -> Option<Self> {
        let parsed = x509_cert::Certificate::from_der(der).ok()?;
        let parts = AnyRef::from_der(der).ok()?.value();
        let fields = parsed.tbs_certificate();
        Some(Self {
            public_key: fields.subject_public_key_info().to_der().ok()?.into(),
            signed: SliceReader::new(parts).ok()?.tlv_bytes().ok()?.to_vec(),
            constraints: fields.get_extension().ok()?.map(|(_, value)| value),
            key_usage: fields.get_extension().ok()?.map(|(_, value)| value),
            purposes: fields.get_extension().ok()?.map(|(_, value)| value),
            parsed,
        })
    }

    pub fn may_log_in(&self, now: UnixTime) -> bool {
        let allows = |usage: KeyUsage| usage.digital_signature() || usage.key_agreement();
        self.is_usable(now) && self.key_usage.is_none_or(allows)
    }

    /// `depth` is the number of authorities between this one and the client.
    pub fn may_sign(&self, depth: usize, now: UnixTime) -> bool {
        let is_authority = match &self.constraints {
            Some(basic) => {
                basic.ca
                    && (basic.path_len_constraint).is_none_or(|deepest| depth <= deepest.into())
            }
            // Old roots have no extensions.
            None => self.names_as_issuer(self),
        };
        is_authority
            && self.is_usable(now)
            && self.key_usage.is_none_or(|usage| usage.key_cert_sign())
    }

    fn is_usable(&self, now: UnixTime) -> bool {
        let validity = self.fields().validity();
        let [first, last] =
            [validity.not_before, validity.not_after].map(|time| time.to_unix_duration().as_secs());
        let is_for_clients = |purposes: &ExtendedKeyUsage| purposes.0.contains(&ID_KP_CLIENT_AUTH);
        (first..=last).contains(&now.as_secs()) && self.purposes.as_ref().is_none_or(is_for_clients)
    }

    fn is_understood(&self) -> bool {
        let mut extensions = self.fields().extensions().into_iter().flatten();
        extensions.all(|extension| match extension.extn_id {
            ID_CE_BASIC_CONSTRAINTS
            | ID_CE_KEY_USAGE
            | ID_CE_EXT_KEY_USAGE
            | ID_CE_SUBJECT_ALT_NAME
            | ID_CE_CERTIFICATE_POLICIES => true,
            ID_CE_NAME_CONSTRAINTS => false,
            _ => !extension.critical,
        })
    }

    fn names_as_issuer(&self, issuer: &Self) -> bool {
        self.fields().issuer() == issuer.fields().subject()
    }

    fn is_signed_by(&self, issuer: &Self, algorithms: Algorithms<'_>) -> bool {
        let named = self.fields().signature().to_der().unwrap_or_default();
        let named = AnyRef::from_der(&named).map(AnyRef::value);
        let signature = self.parsed.signature().raw_bytes();
        algorithms
            .iter()
            .filter(|algorithm| named == Ok(&algorithm.signature_alg_id()))
            .any(|&algorithm| has_signed(&issuer.public_key, algorithm, &self.signed, signature))
    }

    fn fields(&self) -> &TbsCertificate {
        self.parsed.tbs_certificate()
    }
}
