//! Decides which clients' certificates are good, and checks that a client holds its key.

use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, SubjectPublicKeyInfoDer, TrustAnchor, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore,
    SignatureScheme,
};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};

use super::ClientCertificates;
use super::chain::{self, Certificate};

/// The certificates of `ssl_ca_cert`.
#[derive(Debug)]
pub struct Authorities {
    anchors: Vec<TrustAnchor<'static>>,
    /// One for each anchor. `None` if only webpki can read it.
    listed: Vec<Option<Certificate>>,
    names: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
}

#[derive(Debug)]
pub struct Verifier {
    pub authorities: Arc<Authorities>,
    pub policy: ClientCertificates,
}

impl Authorities {
    pub fn new(certificates: Vec<CertificateDer<'static>>, provider: &CryptoProvider) -> Self {
        let (mut store, mut listed) = (RootCertStore::empty(), Vec::new());
        for der in certificates {
            let parsed = Certificate::parse(&der);
            match store.add(der) {
                Ok(()) => listed.push(parsed),
                Err(error) => log::warn!("-o ssl_ca_cert: a certificate is left out: {error}"),
            }
        }
        Self {
            names: store.subjects(),
            anchors: store.roots,
            listed,
            algorithms: provider.signature_verification_algorithms,
        }
    }

    fn verify_by_webpki(
        &self,
        client: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), webpki::Error> {
        let check = |path: &VerifiedPath<'_>| {
            let between: Vec<_> = (path.intermediate_certificates())
                .map(|one| Certificate::parse(&one.der()))
                .collect();
            let mut anchors = self.anchors.iter().zip(&self.listed);
            let anchor = anchors.find(|(anchor, _)| std::ptr::eq(*anchor, path.anchor()));
            let (_, anchor) = anchor.ok_or(webpki::Error::UnknownIssuer)?;

            let mut issuers = between.iter().chain([anchor]).enumerate();
            let is_allowed = Certificate::parse(client).is_none_or(|one| one.may_log_in(now))
                && issuers.all(|(depth, one)| one.iter().all(|one| one.may_sign(depth, now)));
            is_allowed.then_some(()).ok_or(webpki::Error::UnknownIssuer)
        };
        let (algorithms, usage) = (self.algorithms.all, KeyUsage::client_auth());
        EndEntityCert::try_from(client)?
            .verify_for_usage(
                algorithms,
                &self.anchors,
                intermediates,
                now,
                usage,
                None,
                Some(&check),
            )
            .map(drop)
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
        let authorities = &*self.authorities;
        let Err(error) = authorities.verify_by_webpki(client, intermediates, now) else {
            return Ok(ClientCertVerified::assertion());
        };
        let listed: Vec<_> = authorities.listed.iter().flatten().collect();
        if chain::is_trusted(
            client,
            intermediates,
            &listed,
            authorities.algorithms.all,
            now,
        ) {
            return Ok(ClientCertVerified::assertion());
        }
        Err(Error::InvalidCertificate(match error {
            webpki::Error::UnknownIssuer => CertificateError::UnknownIssuer,
            webpki::Error::CertExpired { .. } => CertificateError::Expired,
            error => CertificateError::Other(OtherError(Arc::new(error))),
        }))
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
