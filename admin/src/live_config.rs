//! What may change while the server runs: the people, and the catalog with its labels.

use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::ensure;
use argon2::Params;
use argon2::password_hash::phc::PasswordHash;
use cluster_config::admin::User;
use cluster_config::{Catalog, Config, Queue};
use cluster_protocol::StateDir;

use crate::reloading::Reloading;
use crate::sync::lock;

pub(crate) struct LiveConfig {
    pub(crate) users: Vec<User>,
    /// Without its `[admin]` section.
    pub(crate) file: Config,
    pub(crate) catalog: Catalog,
    pub(crate) default_label: Option<String>,
}

impl LiveConfig {
    pub(crate) fn follow(
        config: &Config,
        state_dir: &StateDir,
        catalogs: &[PathBuf],
    ) -> anyhow::Result<Reloading<Self>> {
        let mut files = vec![state_dir.catalog_file()];
        files.extend(config.path.iter().chain(catalogs).cloned());
        files.extend(config.catalogs.iter().map(|file| config.resolve(file)));
        let (path, state_dir, catalogs) =
            (config.path.clone(), state_dir.clone(), catalogs.to_vec());
        let asks_service = asks_service(config);
        let last_in_force = Mutex::new(Catalog::default());
        Reloading::new(files, move || {
            let config = path.as_deref().map(Config::load).transpose()?.unwrap_or_default();
            ensure!(
                self::asks_service(&config) == asks_service,
                "turning external authorization on or off takes a restart"
            );
            // If the state directory is deleted, its queues must not fall back to the default label.
            let mut in_force = lock(&last_in_force);
            if let Some(catalog) = Catalog::in_force(&state_dir)? {
                *in_force = catalog;
            }
            Self::load(config, in_force.clone(), &catalogs)
        })
    }

    fn load(mut config: Config, in_force: Catalog, catalogs: &[PathBuf]) -> anyhow::Result<Self> {
        let catalog = in_force.extended(&config, catalogs)?;
        config.admin.users.iter().try_for_each(check_hash)?;
        let admin = std::mem::take(&mut config.admin);
        let default_label = admin.external_authorization.and_then(|it| it.default_label);
        Ok(Self { users: admin.users, file: config, catalog, default_label })
    }

    pub(crate) fn user(&self, email: &str) -> Option<&User> {
        self.users.iter().find(|user| user.email == email)
    }

    /// A queue's attributes; outside the catalog, only its name.
    pub(crate) fn queue(&self, name: &str) -> Queue {
        self.catalog.get(name).cloned().unwrap_or_else(|| Queue::named(name))
    }

    pub(crate) fn label(&self, queue: &str) -> Option<&str> {
        let own = self.catalog.get(queue).and_then(|queue| queue.classification.as_deref());
        own.or(self.default_label.as_deref())
    }

    /// Every label that a queue can have, some more than once.
    pub(crate) fn labels(&self) -> impl Iterator<Item = &str> {
        let own = self.catalog.queues().iter().filter_map(|queue| queue.classification.as_deref());
        own.chain(self.default_label.as_deref())
    }
}

fn check_hash(user: &User) -> anyhow::Result<()> {
    let usable =
        |hash: &String| PasswordHash::new(hash).is_ok_and(|it| Params::try_from(&it).is_ok());
    ensure!(
        user.password_hash.as_ref().is_none_or(usable),
        "the password_hash of {} is damaged; make one with `cluster-admin hash-password`",
        user.email
    );
    Ok(())
}

fn asks_service(config: &Config) -> bool {
    config.admin.external_authorization.as_ref().is_some_and(|section| section.url.is_some())
}
