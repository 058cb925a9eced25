//! What `clusterctl enqueue` and the API put into a job.

use cluster_test_support::{Redis, eventually, run};
use serde_json::{Value, json};

use crate::Scene;

const FAILING: &str = r##"
def failing(**options)
  Class.new do
    include Sidekiq::Worker
    sidekiq_options(**options)
    define_method(:perform) { raise "failed" }
  end
end
Never = failing(retry: false)
Twice = failing(retry: 2, retry_queue: "later", backtrace: 1)
Unburied = failing(retry: 0, dead: false)
Sidekiq.configure_server do |config|
  config.death_handlers << ->(job, _error) { Note.new.perform("#{job["jid"]} died") }
end
"##;

/// The `jid`s of one job from `clusterctl` and one from the API.
#[track_caller]
fn enqueue_both_ways(scene: &Scene, class: &str) -> [String; 2] {
    let created = scene.api("POST /queues/default/jobs").body(json!({ "class": class })).send();
    let by_api = created.is(201)["jid"].as_str().unwrap().to_owned();
    [scene.app.ctl(&["enqueue", class]).succeeds().trim().to_owned(), by_api]
}

fn retries(redis: &Redis) -> Vec<Value> {
    let stored = redis.cli(&["ZRANGE", "retry", "0", "-1"]);
    stored.lines().map(|job| serde_json::from_str(job).unwrap()).collect()
}

#[test]
fn a_ruby_class_keeps_its_retry_options() {
    let (redis, scene) = (Redis::start(), Scene::new(""));
    scene.write_app(FAILING);
    let _cluster = scene.start_sidekiq(Some(&redis.url()), &[]);

    for class in ["Never", "Unburied"] {
        for jid in enqueue_both_ways(&scene, class) {
            scene.wait_for_note(&format!("{jid} died"));
        }
        assert_eq!([redis.count(&["ZCARD", "retry"]), redis.count(&["ZCARD", "dead"])], [0, 0]);
    }
    for (class, retry, queue) in [("Twice", json!(2), "later"), ("Missing", json!(true), "default")]
    {
        for jid in enqueue_both_ways(&scene, class) {
            let job =
                eventually("a retry", || retries(&redis).into_iter().find(|it| it["jid"] == *jid));
            assert_eq!((&job["retry"], &job["queue"]), (&retry, &json!(queue)));
            assert_eq!(job["error_backtrace"].is_string(), class == "Twice");
        }
    }
}

#[test]
fn the_config_that_is_in_force_gives_the_queue_and_the_retries() {
    let redis = Redis::start();
    let config = |queue: &str, retry: u32| {
        format!(
            "redis_url = '{}'\n[[group]]\nqueues = 'other'
            [job.Resize]\ncommand = 'true'\nqueue = '{queue}'\nretry = {retry}",
            redis.url()
        )
    };
    let pop = |queue: &str| {
        let job = redis.cli(&["RPOP", &format!("queue:{queue}")]);
        serde_json::from_str::<Value>(&job).unwrap()["retry"].take()
    };
    let scene = Scene::new(&config("images", 3));
    let mut cluster = scene.app.launch(&mut scene.cluster(&[])).ready();

    let (elsewhere, mut ctl) = (tempfile::tempdir().unwrap(), scene.app.command("clusterctl"));
    ctl.current_dir(&elsewhere).arg("--state-dir").arg(scene.app.state_dir().path());
    run(ctl.args(["enqueue", "Resize"])).succeeds();
    assert_eq!(pop("images"), 3);

    scene.app.write("cluster.toml", config("edited", 5));
    enqueue_both_ways(&scene, "Resize");
    assert_eq!([pop("images"), pop("default")], [3, 3]);

    cluster.stop();
    scene.app.ctl(&["enqueue", "Resize"]).succeeds();
    assert_eq!(pop("edited"), 5);
}
