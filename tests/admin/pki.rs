//! A certificate authority made with the real `openssl`.

use std::fs;

use cluster_test_support::tool;
use tempfile::TempDir;

const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
const SIGN: &str = "ca -batch -preserveDN -config ca.cnf -extfile extensions -in request";
const CONFIG: &str = "
[ca]
default_ca = own
[own]
database = index
serial = serial
crlnumber = crlnumber
new_certs_dir = .
certificate = ca.pem
private_key = ca.key
default_md = sha256
default_days = 2
default_crl_days = 2
unique_subject = no
policy = any
[any]
domainComponent = optional
[cards_only]
issuingDistributionPoint = critical, onlyuser:TRUE
[one_part]
issuingDistributionPoint = critical, fullname:URI:http://example.com/1.crl
";

pub(crate) const CLIENT: &str = "extendedKeyUsage = clientAuth\nkeyUsage = digitalSignature";

pub(crate) const AUTHORITY: &str = "basicConstraints = critical, CA:true";

pub(crate) struct Authority(TempDir);

impl Authority {
    /// It is `DC=com,DC=example,CN=EXAMPLE-CA`, and has issued `server` for 127.0.0.1. The next
    /// serial number is 0x8A0B0C.
    pub(crate) fn new() -> Self {
        let ca = Self::empty();
        let subject = "/DC=com/DC=example/CN=EXAMPLE-CA";
        ca.openssl(
            &format!("req -x509 -days 2 {NEW_KEY} -keyout ca.key -out ca.pem -subj"),
            &[subject],
        );
        ca.issue(
            "server",
            "/CN=server",
            "extendedKeyUsage = serverAuth\nsubjectAltName = IP:127.0.0.1",
        );
        ca
    }

    fn empty() -> Self {
        let ca = Self(tempfile::tempdir().unwrap());
        for (name, text) in
            [("ca.cnf", CONFIG), ("index", ""), ("serial", "8A0B0B\n"), ("crlnumber", "01\n")]
        {
            fs::write(ca.path(name), text).unwrap();
        }
        ca
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    /// Writes `NAME.pem` and `NAME.key`.
    pub(crate) fn issue(&self, name: &str, subject: &str, extensions: &str) {
        self.issue_with(name, subject, extensions, &[]);
    }

    pub(crate) fn issue_with(&self, name: &str, subject: &str, extensions: &str, options: &[&str]) {
        fs::write(self.path("extensions"), extensions).unwrap();
        self.openssl(
            &format!("req -new -utf8 {NEW_KEY} -keyout {name}.key -out request -subj"),
            &[subject],
        );
        self.openssl(&format!("{SIGN} -out {name}.pem"), options);
    }

    /// An authority below this one. Its `ca.pem` is `NAME.pem` here.
    pub(crate) fn below(&self, name: &str, extensions: &str, options: &[&str]) -> Self {
        self.issue_with(name, &format!("/CN={name}"), extensions, options);
        let below = Self::empty();
        for kind in ["pem", "key"] {
            fs::copy(self.path(&format!("{name}.{kind}")), below.path(&format!("ca.{kind}")))
                .unwrap();
        }
        below
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Writes `crl.pem`.
    pub(crate) fn publish_revocations(&self, options: &[&str]) {
        self.openssl("ca -config ca.cnf -gencrl -out crl.pem", options);
    }

    pub(crate) fn revoke(&self, name: &str) {
        self.openssl(&format!("ca -config ca.cnf -revoke {name}.pem"), &[]);
        self.publish_revocations(&[]);
    }

    #[track_caller]
    pub(crate) fn openssl(&self, words: &str, more: &[&str]) {
        let output = tool("openssl")
            .args(words.split(' '))
            .args(more)
            .current_dir(&self.0)
            .output()
            .unwrap();
        assert!(output.status.success(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
    }

    /// `[admin.tls]` with the server's certificate.
    pub(crate) fn tls_section(&self) -> String {
        format!(
            "[admin.tls]\ncertificate = '{}'\nkey = '{}'\n",
            self.path("server.pem"),
            self.path("server.key")
        )
    }

    /// The same for an nginx `server`.
    pub(crate) fn nginx_tls(&self, port: u16) -> String {
        let [certificate, key, ca] = ["server.pem", "server.key", "ca.pem"].map(|it| self.path(it));
        format!(
            "listen 127.0.0.1:{port} ssl; ssl_certificate {certificate}; ssl_certificate_key {key};
             ssl_client_certificate {ca};"
        )
    }

    /// The options with which curl trusts this authority.
    pub(crate) fn trust(&self) -> Vec<String> {
        vec!["--cacert".into(), self.path("ca.pem")]
    }

    /// The options with which curl presents a certificate.
    pub(crate) fn card(&self, name: &str) -> Vec<String> {
        let [certificate, key] = ["pem", "key"].map(|kind| self.path(&format!("{name}.{kind}")));
        vec!["--cert".into(), certificate, "--key".into(), key]
    }
}
