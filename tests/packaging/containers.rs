//! The image's command and the Kubernetes example, run without a container.

use cluster_test_support::{Redis, Scrape, app, free_port, http_get, run};
use yaml_rust2::YamlLoader;

use crate::read_packaged;

/// The words of an instruction that is written as a JSON array.
fn instruction(name: &str) -> Vec<String> {
    let file = read_packaged("container/Containerfile");
    serde_json::from_str(file.lines().find_map(|line| line.strip_prefix(name)).unwrap()).unwrap()
}

#[test]
fn the_images_command_starts_and_passes_its_health_check() {
    let (app, port) = (app!(), free_port());
    let command = |words: Vec<String>| {
        let mut command = app.command(&words[0]);
        let on_loopback = |word: &String| word.replace("0.0.0.0:8082", &port.to_string());
        command.args(words[1..].iter().map(on_loopback));
        command
    };
    let mut check = command(instruction("HEALTHCHECK CMD "));
    run(&mut check).fails(1);

    let mut start = command([instruction("ENTRYPOINT "), instruction("CMD ")].concat());
    let _cluster = app.launch(&mut start).ready();
    run(&mut check).succeeds();
    Scrape::when(port, "cluster_redis_up", 1.0);
}

#[test]
fn the_pods_config_starts_and_answers_the_pods_probes() {
    let documents = YamlLoader::load_from_str(&read_packaged("kubernetes/cluster.yaml")).unwrap();
    let container = &documents[1]["spec"]["template"]["spec"]["containers"][0];
    let mut config = documents[0]["data"]["cluster.toml"].as_str().unwrap().to_owned();
    let mut ports = Vec::new();
    for declared in container["ports"].as_vec().unwrap() {
        let address = format!("0.0.0.0:{}", declared["containerPort"].as_i64().unwrap());
        assert!(config.contains(&address), "nothing listens on {address}");
        let port = free_port();
        config = config.replace(&address, &format!("127.0.0.1:{port}"));
        ports.push((&declared["name"], port));
    }
    let (app, redis) = (app!(), Redis::start());
    app.write("cluster.toml", config);
    let mut command = app.command(container["command"][0].as_str().unwrap());
    let _cluster = app.launch(command.env("REDIS_URL", redis.url())).ready();

    for probe in ["livenessProbe", "readinessProbe"].map(|name| &container[name]["httpGet"]) {
        let (_, port) = ports.iter().find(|(name, _)| **name == probe["port"]).unwrap();
        assert_eq!(http_get(*port, probe["path"].as_str().unwrap()).0, 200, "{probe:?}");
    }
}
