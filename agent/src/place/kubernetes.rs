//! Reads and patches one Secret or ConfigMap, from inside a pod. The object exists already, so the
//! pod's role needs only `get` and `patch`, and only for that name.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, fs};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use ureq::http::{Method, Request};
use ureq::tls::{self, PemItem, RootCerts, TlsConfig};

use crate::failure::{Failure, Result};

const ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Secret,
    ConfigMap,
}

#[derive(Clone)]
pub struct Object {
    pub kind: Kind,
    name: String,
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the {:?} {}", self.kind, self.name)
    }
}

/// The token changes while the pod runs, so it is read for each call.
fn account(file: &str) -> Result<String> {
    let path = Path::new(ACCOUNT).join(file);
    Ok(fs::read_to_string(&path).map_err(Failure::cannot("read", &path))?.trim().into())
}

fn agent() -> Result<ureq::Agent> {
    let pem = account("ca.crt")?;
    let certificate = |item| {
        if let Ok(PemItem::Certificate(certificate)) = item { Some(certificate) } else { None }
    };
    let roots: Vec<_> = tls::parse_pem(pem.as_bytes()).filter_map(certificate).collect();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::new_with_certs(&roots))
        .unversioned_rustls_crypto_provider(provider);
    let config =
        ureq::Agent::config_builder().tls_config(tls.build()).timeout_global(Some(TIMEOUT));
    Ok(config.proxy(None).max_redirects(0).http_status_as_error(false).build().into())
}

impl Object {
    pub fn new(kind: Kind, name: &str) -> std::result::Result<Self, &'static str> {
        let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.');
        let is_name = name.len() <= 253
            && name.starts_with(char::is_alphanumeric)
            && name.bytes().all(is_allowed);
        let object = Self { kind, name: name.into() };
        is_name
            .then_some(object)
            .ok_or("a Kubernetes name has lower-case letters, digits, dashes and dots")
    }

    fn url(&self) -> Result<String> {
        let (Ok(host), Ok(port)) =
            (env::var("KUBERNETES_SERVICE_HOST"), env::var("KUBERNETES_SERVICE_PORT"))
        else {
            return Err(Failure::bad_input(format!(
                "{self} can be reached only from a pod; give a directory"
            )));
        };
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let kind = if self.kind == Kind::Secret { "secrets" } else { "configmaps" };
        Ok(format!(
            "https://{host}:{port}/api/v1/namespaces/{}/{kind}/{}",
            account("namespace")?,
            self.name
        ))
    }

    fn call(&self, method: Method, body: String) -> Result<Value> {
        let failed = |cause: &dyn fmt::Display| {
            Failure::Unavailable(format!("cannot {method} {self}: {cause}"))
        };
        let request = Request::builder()
            .method(method.clone())
            .uri(self.url()?)
            .header("Authorization", format!("Bearer {}", account("token")?))
            .header("Content-Type", "application/merge-patch+json");
        let response = match body {
            body if body.is_empty() => {
                agent()?.run(request.body(()).map_err(|error| failed(&error))?)
            }
            body => agent()?.run(request.body(body).map_err(|error| failed(&error))?),
        };
        let mut response = response.map_err(|error| failed(&error))?;
        // What the server says of a bad patch may quote the secret in it.
        if !response.status().is_success() {
            return Err(failed(&format!("the API server answers {}", response.status())));
        }
        let body = response.body_mut().read_to_vec().map_err(|error| failed(&error))?;
        serde_json::from_slice(&body).map_err(|_| failed(&"the answer is not JSON"))
    }

    pub fn read(&self, file: &str) -> Result<Option<Vec<u8>>> {
        let object = self.call(Method::GET, String::new())?;
        let decode = |text: &str| match self.kind {
            Kind::Secret => STANDARD
                .decode(text)
                .map_err(|_| Failure::bad_input(format!("{file} in {self} is not base64"))),
            Kind::ConfigMap => Ok(text.into()),
        };
        object["data"][file].as_str().map(decode).transpose()
    }

    /// The patch fails if the object has changed since it was looked at.
    pub fn write(&self, file: &str, text: &str, may_replace: bool) -> Result {
        let object = self.call(Method::GET, String::new())?;
        if !may_replace && !object["data"][file].is_null() {
            return Err(Failure::Unavailable(format!(
                "another steward has just written {file} in {self}"
            )));
        }
        let text = if self.kind == Kind::Secret { STANDARD.encode(text) } else { text.into() };
        let patch = json!({ "metadata": { "resourceVersion": object["metadata"]["resourceVersion"] }, "data": { file: text } });
        self.call(Method::PATCH, patch.to_string()).map(drop)
    }
}
