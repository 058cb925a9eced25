//! Groups and capsules on several servers.

use cluster_test_support::{Redis, until};
use serde_json::Value;

use crate::{Scene, is_paused};

#[test]
fn a_verb_acts_where_its_queue_is_served() {
    let [main, mut bulk, hooks] = [(); 3].map(|()| Redis::start());
    let scene = Scene::new(&format!(
        "redis_url = '{}'
        [job.Import]\ncommand = ['touch', 'imported']\nqueue = 'imports'
        [[group]]\nqueues = 'imports'\nredis_url = '{}'
        [[group]]\nqueues = 'default'
        [[group.capsule]]\nname = 'hooks'\nqueues = 'webhooks'\nredis_url = '{}'",
        main.url(),
        bulk.url(),
        hooks.url()
    ));
    let _cluster = scene.app.launch(&mut scene.cluster(&[])).ready();

    scene.app.ctl(&["enqueue", "Import"]).succeeds();
    assert_eq!(main.count(&["LLEN", "queue:imports"]), 0);
    until("the job", || scene.app.path().join("imported").exists());

    scene.app.ctl(&["pause", "default,imports,webhooks,unserved"]).succeeds();
    let paused = |redis: &Redis| {
        let queues = ["default", "imports", "webhooks", "unserved"].into_iter();
        Vec::from_iter(queues.filter(|queue| is_paused(redis, queue))).join(",")
    };
    assert_eq!([&main, &bulk, &hooks].map(paused), ["default,unserved", "imports", "webhooks"]);
    let listed: Value =
        serde_json::from_str(&scene.app.ctl(&["queues", "--json"]).succeeds()).unwrap();
    assert_eq!([&listed[1]["name"], &listed[1]["redis"]], ["imports", &bulk.url()]);

    assert_eq!(scene.call("DELETE /queues/webhooks/pause").is(200)["redis"], hooks.url());
    assert!(!is_paused(&hooks, "webhooks"));

    bulk.kill();
    let stderr = scene.app.ctl(&["unpause", "default,imports"]).fails(1);
    assert!(stderr.contains("queue `imports`") && is_paused(&main, "default"), "{stderr}");
    scene.app.ctl(&["unpause", "default"]).succeeds();
    assert!(!is_paused(&main, "default"));
}
