//! A worker played by hand, one script call at a time.

use std::time::Duration;

use cluster_store::lane::{ClaimId, Delivery, Demand, Fate, Lane, Order};
use cluster_store::owner::{Beat, Configured, Profile};
use cluster_store::{Connection, Owner, Payload, redis};
use cluster_test_support::{PATIENCE, Redis};

pub(crate) struct Hand {
    pub connection: Connection,
    pub owner: Owner,
    pub lane: Lane,
    pub order: Order,
    pub held: Vec<(ClaimId, Vec<u8>)>,
}

pub(crate) fn connect(redis: &Redis) -> Connection {
    Connection::open(&redis.url().parse().unwrap(), PATIENCE).unwrap()
}

pub(crate) fn names(names: &[&str]) -> Vec<String> {
    names.iter().map(|&name| name.to_owned()).collect()
}

/// Pushes jobs whose `jid`s are the queue's name and a number from 1.
pub(crate) fn fill(redis: &Redis, queue: &str, count: usize) {
    let job = |n| format!(r#"{{"class":"A","args":[],"jid":"{queue}{n}"}}"#);
    let jobs: Vec<String> = (1..=count).map(job).collect();
    redis::Cmd::lpush(format!("queue:{queue}"), jobs).exec(&mut connect(redis)).unwrap();
}

pub(crate) fn jid(job: &[u8]) -> String {
    Payload::parse(job).unwrap().jid().into()
}

impl Hand {
    pub(crate) fn join(redis: &Redis, name: &str, queues: &[&str]) -> Self {
        Self::join_with(redis, name, queues, None).0
    }

    /// `limit` is configured for the first queue.
    pub(crate) fn join_with(
        redis: &Redis,
        name: &str,
        queues: &[&str],
        limit: Option<u32>,
    ) -> (Self, Beat) {
        let mut profile = Profile::new(Duration::from_secs(3600));
        profile.queues.insert(queues[0].to_owned(), Configured { limit, ..Configured::default() });
        Self::join_as(redis, name, queues, &profile)
    }

    pub(crate) fn join_as(
        redis: &Redis,
        name: &str,
        queues: &[&str],
        profile: &Profile,
    ) -> (Self, Beat) {
        let mut hand = Self {
            connection: connect(redis),
            owner: Owner::new(name, profile),
            lane: Lane::new(name, 0, 10),
            order: Order::new(&names(queues), &[]),
            held: Vec::new(),
        };
        let beat = hand.beat();
        (hand, beat)
    }

    pub(crate) fn beat(&mut self) -> Beat {
        self.owner.beat(&mut self.connection).unwrap()
    }

    pub(crate) fn exchange(&mut self, settled: &[(ClaimId, Fate)], demand: Demand) -> Delivery {
        let settled = settled.iter().map(|(id, fate)| (id, fate));
        let delivery = self.lane.exchange(&mut self.connection, settled, demand, &self.order);
        let delivery = delivery.unwrap();
        self.held.extend(delivery.jobs.iter().cloned());
        delivery
    }

    /// The `jid`s of what it got.
    pub(crate) fn claim(&mut self, wanted: usize) -> Vec<String> {
        let delivery = self.exchange(&[], Demand { wanted, prefetch: 0 });
        delivery.jobs.iter().map(|(_, job)| jid(job)).collect()
    }

    /// Settles the oldest claims.
    pub(crate) fn settle(&mut self, count: usize, fate: Fate) {
        let settled: Vec<_> = self.held.drain(..count).map(|(id, _)| (id, fate.clone())).collect();
        self.exchange(&settled, Demand::default());
    }
}

/// Makes an owner's lease run out.
pub(crate) fn lapse(redis: &Redis, owner: &str) {
    redis.cli(&["ZADD", "cluster:owners", "1", owner]);
}
