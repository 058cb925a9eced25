//! Job classes and their rules. A rule holds on every queue, so only a caller who is bounded by
//! none may change one.

use cluster_access::Permission::{self, PauseClass, ReadClass, UpdateClass};
use cluster_store::rules::{self, Kind, Obedience, Rate, Rule, check_class_name};
use cluster_store::{Connection, inspect, now};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::queues::{Pause, present};
use super::route::{On, Route};
use super::{Call, Nothing};
use crate::http::{ApiError, Result};
use crate::live::QueueIndex;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new(
            "GET /classes",
            "List the classes that have a rule or a job, those with the most jobs first",
            (ReadClass, On::EachQueue),
            list_classes,
        ),
        Route::new("GET /classes/{class}", "Show a class", (ReadClass, On::EachQueue), show_class),
        Route::new(
            "PATCH /classes/{class}",
            "Change a class's limit, rate, route or pause",
            (UpdateClass, On::Instance),
            update_class,
        ),
        Route::new(
            "POST /classes/{class}/pause",
            "Pause a class",
            (PauseClass, On::Instance),
            pause_class,
        ),
        Route::new(
            "DELETE /classes/{class}/pause",
            "Unpause a class",
            (PauseClass, On::Instance),
            unpause_class,
        ),
    ]
}

/// Its numbers count only the queues that the caller may read.
#[derive(Serialize, JsonSchema)]
struct Class {
    /// For ActiveJob, the wrapped class.
    name: String,
    running: u64,
    /// Jobs that a rule has set aside.
    held: u64,
    /// Jobs on queues.
    waiting: u64,
    /// Whether `waiting` comes from a sample of a long queue.
    waiting_is_estimate: bool,
    /// Where these jobs are.
    queues: Vec<String>,
    paused: bool,
    /// When the pause ends by itself, in seconds since the epoch.
    paused_until: Option<u64>,
    limit: Option<u32>,
    /// As in `100/1m`.
    rate: Option<String>,
    /// Null too if the caller may not read that queue.
    route: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Classes {
    classes: Vec<Class>,
}

#[derive(Serialize, JsonSchema)]
struct Changed {
    /// Null to a caller who may not read it.
    class: Option<Class>,
    /// Why the change may not do what it seems to.
    warnings: Vec<String>,
}

fn list_classes(call: &Call<'_>, _: Nothing) -> Result<Classes> {
    let (viewer, sees_all) = (&call.viewer, call.viewer.may_everywhere(ReadClass));
    let may_read = |queue: &str| sees_all || viewer.may(ReadClass, queue);
    let found = call.state.redis.with(|redis| inspect::classes(redis, may_read))?;
    let known = found.into_iter().filter(|class| sees_all || !class.by_queue.is_empty());
    Ok(Classes { classes: known.map(|class| Class::new(class, may_read)).collect() })
}

fn find(call: &Call<'_>) -> Result<Option<Class>> {
    let Classes { classes } = list_classes(call, Nothing {})?;
    Ok(classes.into_iter().find(|class| class.name == call.parameter("class")))
}

fn show_class(call: &Call<'_>, _: Nothing) -> Result<Class> {
    find(call)?.ok_or_else(|| ApiError::not_found("no rule or job of that class is known"))
}

impl Class {
    fn new(class: inspect::Class, may_read: impl Fn(&str) -> bool) -> Self {
        let (total, rules) = (class.total(), class.rules);
        Self {
            name: class.name,
            running: total.running,
            held: total.held,
            waiting: total.waiting,
            waiting_is_estimate: total.is_estimate,
            queues: class.by_queue.into_keys().collect(),
            paused: rules.paused,
            paused_until: rules.resumes_in.map(|left| (now() + left.as_secs_f64()).round() as u64),
            limit: rules.limit,
            rate: rules.rate.map(|rate| rate.to_string()),
            route: rules.route.filter(|queue| may_read(queue)),
        }
    }
}

fn pause_class(call: &Call<'_>, pause: Pause) -> Result<Changed> {
    let rule = Rule::Pause(pause.time()?);
    call.note(json!(pause));
    change(call, PauseClass, &[], &[(Kind::Pause, Some(rule))])
}

fn unpause_class(call: &Call<'_>, _: Nothing) -> Result<Changed> {
    change(call, PauseClass, &[], &[(Kind::Pause, None)])
}

/// What is left out stays as it is, and null lifts a rule.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ClassUpdate {
    /// Jobs at once over all processes.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    limit: Option<Option<u32>>,
    /// Starts in any such period, as in `100/1m`: 1 to 100,000 of them, in 1 ms to 366 days.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    rate: Option<Option<String>>,
    /// The queue to send its jobs to.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    route: Option<Option<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    paused: Option<bool>,
    /// Rules that go back to what the config says.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    reset: Vec<ResettableRule>,
}

#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum ResettableRule {
    Limit,
    Rate,
    Route,
}

pub(super) fn parse_rate(text: Option<&str>) -> Result<Option<Rate>> {
    text.map(str::parse).transpose().map_err(ApiError::invalid)
}

fn update_class(call: &Call<'_>, update: ClassUpdate) -> Result<Changed> {
    let rate = update.rate.as_ref().map(|rate| parse_rate(rate.as_deref())).transpose()?;
    let route = update.route.as_ref().map(Option::as_deref);
    route.flatten().map_or(Ok(()), cluster_config::check_queue_name).map_err(ApiError::invalid)?;
    let changes = [
        update.limit.map(|limit| (Kind::Limit, limit.map(Rule::Limit))),
        rate.map(|rate| (Kind::Rate, rate.map(Rule::Rate))),
        route.map(|queue| (Kind::Route, queue.map(Rule::Route))),
        update.paused.map(|paused| (Kind::Pause, paused.then_some(Rule::Pause(None)))),
    ];
    let resets = update.reset.iter().map(|rule| match rule {
        ResettableRule::Limit => Kind::Limit,
        ResettableRule::Rate => Kind::Rate,
        ResettableRule::Route => Kind::Route,
    });
    call.note(json!(update));
    change(
        call,
        UpdateClass,
        &Vec::from_iter(resets),
        &Vec::from_iter(changes.into_iter().flatten()),
    )
}

/// A change without a rule lifts that kind.
fn change(
    call: &Call<'_>,
    permission: Permission,
    resets: &[Kind],
    changes: &[(Kind, Option<Rule<'_>>)],
) -> Result<Changed> {
    if !call.viewer.may_everywhere(permission) {
        return Err(ApiError::forbidden(format!("this needs {permission} on every queue")));
    }
    let class = call.parameter("class");
    check_class_name(class).map_err(ApiError::invalid)?;
    let apply = |redis: &mut Connection| {
        resets.iter().try_for_each(|kind| rules::reset(redis, class, *kind))?;
        changes.iter().try_for_each(|(kind, rule)| match rule {
            Some(rule) => rules::set(redis, class, *rule),
            None => rules::lift(redis, class, *kind),
        })
    };
    call.state.redis.with(apply)?;

    let set = Vec::from_iter(changes.iter().filter_map(|(_, rule)| *rule));
    let warnings = if set.is_empty() { Vec::new() } else { warnings(call, &set)? };
    let unknown =
        || Class::new(inspect::Class { name: class.into(), ..Default::default() }, |_| true);
    let may_read = call.viewer.may_everywhere(ReadClass);
    let class = may_read.then(|| find(call).map(|found| found.unwrap_or_else(unknown)));
    Ok(Changed { class: class.transpose()?, warnings })
}

fn warnings(call: &Call<'_>, set: &[Rule<'_>]) -> Result<Vec<String>> {
    let (redis, config) = (&call.state.redis, &call.viewer.config);
    let mut warnings = Vec::from_iter(redis.with(Obedience::read)?.warning(|_| true));
    for rule in set {
        if let Rule::Route(queue) = rule
            && !QueueIndex::read(redis, &call.state.state_dir, config)?.is_served(queue)
        {
            warnings.push(format!("no worker serves `{queue}`, so the jobs will wait there"));
        }
    }
    warnings.extend(
        redis.others().into_iter().map(|other| {
            format!("this server has not changed the rules on {other}; use clusterctl")
        }),
    );
    Ok(warnings)
}
