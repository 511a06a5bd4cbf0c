//! Decides which clients' certificates are good, and checks that a client holds its key.

use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};

use super::ClientCertificates;
use super::chain::{self, Certificate};

/// The certificates of `ssl_ca_cert`.
#[derive(Debug)]
pub struct Authorities {
    /// `None` if none of them may sign.
    web_pki: Option<Arc<dyn ClientCertVerifier>>,
    listed: Vec<Certificate>,
    names: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
pub struct Verifier {
    pub authorities: Arc<Authorities>,
    pub policy: ClientCertificates,
}

impl Authorities {
    pub fn new(certificates: Vec<CertificateDer<'static>>, provider: &Arc<CryptoProvider>) -> Self {
        let (mut all, mut signers) = (RootCertStore::empty(), RootCertStore::empty());
        let mut listed = Vec::new();
        for der in certificates {
            let parsed = Certificate::parse(&der);
            if let Err(error) = all.add(der.clone()) {
                log::warn!("-o ssl_ca_cert: a certificate is left out: {error}");
            } else if !parsed.as_ref().is_some_and(Certificate::denies_signing) {
                signers.add_parsable_certificates([der]);
            }
            listed.extend(parsed);
        }
        let web_pki = WebPkiClientVerifier::builder_with_provider(signers.into(), provider.clone());
        Self {
            web_pki: web_pki.build().ok(),
            listed,
            names: all.subjects(),
            algorithms: provider.signature_verification_algorithms,
        }
    }
}

impl ClientCertVerifier for Verifier {
    fn offer_client_auth(&self) -> bool {
        self.policy != ClientCertificates::Ignored
    }

    fn client_auth_mandatory(&self) -> bool {
        self.policy == ClientCertificates::Required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.authorities.names
    }

    fn verify_client_cert(
        &self,
        client: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let Authorities {
            web_pki,
            listed,
            algorithms,
            ..
        } = &*self.authorities;
        let verdict = match web_pki {
            Some(web_pki) => web_pki.verify_client_cert(client, intermediates, now),
            None => Err(CertificateError::UnknownIssuer.into()),
        };
        verdict.or_else(|error| {
            chain::is_trusted(client, intermediates, listed, algorithms.all, now)
                .then(ClientCertVerified::assertion)
                .ok_or(error)
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        client: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(client)?;
        let schemes = self.authorities.algorithms.mapping.iter();
        schemes
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| algorithms.iter())
            .any(|&algorithm| chain::has_signed(&key, algorithm, message, signed.signature()))
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        client: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.authorities.algorithms;
        verify_tls13_signature_with_raw_key(message, &public_key(client)?, signed, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.authorities.algorithms.supported_schemes()
    }
}

fn public_key(der: &CertificateDer<'_>) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    ParsedCertificate::try_from(der)
        .map(|parsed| parsed.subject_public_key_info())
        .or_else(|error| Ok(Certificate::parse(der).ok_or(error)?.public_key))
}
