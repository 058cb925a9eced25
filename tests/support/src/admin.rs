//! The real `cluster-admin`, alone or as a cluster's child.

use std::fs::File;
use std::path::PathBuf;

use serde_json::Value;

use crate::{Answer, App, Curl, Process, Redis, free_port};

pub struct Admin {
    /// `cluster-admin` itself, or the `cluster` that runs it.
    pub process: Process,
    pub app: App,
    pub port: u16,
    /// Where clients reach it.
    pub url: String,
}

impl Admin {
    /// Runs it alone. `config` follows the `[admin]` header, and `{port}` in it is replaced.
    #[track_caller]
    pub fn start(app: App, redis: &Redis, config: &str) -> Self {
        let port = configure(&app, redis, config);
        let process = Process::spawn(&mut app.command("cluster-admin"));
        let settled =
            |line: &&String| line.contains("serving the") || line.starts_with("cluster-admin:");
        let line = process.wait_for("its start", |lines| lines.iter().find(settled).cloned());
        assert!(line.contains("serving the dashboard"), "{line}");
        Self { process, app, port, url: format!("http://127.0.0.1:{port}") }
    }

    /// Runs `cluster ARGS` with it.
    #[track_caller]
    pub fn supervised(app: App, redis: &Redis, config: &str, args: &[&str]) -> Self {
        let port = configure(&app, redis, config);
        let process = Process::spawn(&mut app.cluster(args));
        process.wait_for_line("cluster ready");
        Self { process, app, port, url: format!("http://127.0.0.1:{port}") }
    }

    /// What `cluster-admin hash-password` makes of a file that holds the password.
    #[track_caller]
    pub fn hash_password(app: &App, password: &str) -> String {
        let file = File::open(app.write("password", format!("{password}\r\n"))).unwrap();
        let output =
            app.command("cluster-admin").arg("hash-password").stdin(file).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
    }

    /// The token that `clusterctl token create ARGUMENTS` prints.
    #[track_caller]
    pub fn token(&self, arguments: &str) -> String {
        let mut create = self.app.command("clusterctl");
        let output = create.args(["token", "create"]).args(arguments.split(' ')).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
    }

    /// A token with every permission.
    #[track_caller]
    pub fn master_token(&self) -> String {
        self.token(
            "--user ops@example.com --permission queue_operator class_operator worker_operator token_keeper read_setting",
        )
    }

    /// A request like `GET /queues`, below `/api/v1`.
    pub fn api(&self, line: &str) -> Curl {
        let (method, path) = line.split_once(' ').unwrap();
        Curl::new(method, &format!("{}/api/v1{path}", self.url))
    }

    #[track_caller]
    pub fn call(&self, token: &str, line: &str) -> Answer {
        self.api(line).bearer(token).send()
    }

    pub fn state_file(&self, name: &str) -> PathBuf {
        self.app.state_dir().path().join(name)
    }

    /// The entries of a log in the state directory.
    pub fn json_log(&self, name: &str) -> Vec<Value> {
        let text = std::fs::read_to_string(self.state_file(name)).unwrap_or_default();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

fn configure(app: &App, redis: &Redis, config: &str) -> u16 {
    let (port, redis_url) = (free_port(), redis.url());
    let config = config.replace("{port}", &port.to_string());
    app.write(
        "cluster.toml",
        format!("redis_url = '{redis_url}'\n[admin]\nlisten = {port}\n{config}\n"),
    );
    port
}
