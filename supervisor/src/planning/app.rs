//! What can be learnt about a Ruby app without loading it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use cluster_config::{Catalog, Settings, text};

use super::{ORIGIN, erb, path_text};

const GEMFILES: [&str; 2] = ["Gemfile", "gems.rb"];
const SIDEKIQ_FILES: [&str; 2] = ["config/sidekiq.yml", "config/sidekiq.yml.erb"];
const RAILS_FILES: [&str; 2] = ["config/application.rb", "config/environment.rb"];

pub(super) struct App<'a> {
    require: Option<&'a Path>,
    /// What Sidekiq loads: a Rails directory or a Ruby file.
    pub(super) path: PathBuf,
}

impl<'a> App<'a> {
    pub(super) fn of(settings: &'a Settings) -> Self {
        let require = settings.require.as_deref();
        Self { require, path: ORIGIN.resolve(require.unwrap_or(Path::new("."))) }
    }

    pub(super) fn is_ruby(&self) -> bool {
        self.require.is_some()
            || [GEMFILES, SIDEKIQ_FILES, RAILS_FILES].iter().any(|set| !self.files(set).is_empty())
    }

    /// The value of Sidekiq's `-r`.
    pub(super) fn require_argument(&self) -> Result<String> {
        match self.require {
            // Ruby would look for a bare `app.rb` on its load path.
            Some(path)
                if self.path.is_file() && !path.starts_with(".") && !path.starts_with("..") =>
            {
                path_text(&Path::new(".").join(path))
            }
            given => path_text(given.unwrap_or(&self.path)),
        }
    }

    pub(super) fn gemfile(&self) -> Option<PathBuf> {
        let here = GEMFILES.iter().map(|name| ORIGIN.resolve(name)).filter(|path| path.is_file());
        self.files(&GEMFILES).into_iter().chain(here).next()
    }

    /// The app's own catalog and the files that it came from; both are empty if it has none.
    pub(super) fn catalog(
        &self,
        environment: &str,
        warnings: &mut Vec<String>,
    ) -> Result<(Catalog, Vec<PathBuf>)> {
        let files = self.files(&Catalog::GITLAB_FILES);
        let sidekiq_file = self.files(&SIDEKIQ_FILES).into_iter().next();
        let Some(path) = sidekiq_file.filter(|_| files.is_empty()) else {
            return Ok((Catalog::from_yaml_files(&files)?, files));
        };
        let catalog = sidekiq_catalog(&path, environment, warnings)?;
        let files = if catalog.is_empty() { Vec::new() } else { vec![path] };
        Ok((catalog, files))
    }

    /// Those of `names` that exist in the app's directory. For a lone Ruby file that is the
    /// current directory, as in Sidekiq, or else the file's own.
    fn files(&self, names: &[&str]) -> Vec<PathBuf> {
        let roots = match self.path.parent() {
            Some(parent) if self.path.is_file() => vec![&*ORIGIN.directory, parent],
            _ => vec![&*self.path],
        };
        let present = |root: &Path| -> Vec<PathBuf> {
            names.iter().map(|name| root.join(name)).filter(|path| path.is_file()).collect()
        };
        roots.into_iter().map(present).find(|files| !files.is_empty()).unwrap_or_default()
    }
}

fn sidekiq_catalog(path: &Path, environment: &str, warnings: &mut Vec<String>) -> Result<Catalog> {
    let template = text::read(path)?;
    let failure = match erb::render(&template, path, environment) {
        Ok(yaml) => {
            let catalog = Catalog::from_sidekiq_yaml(&yaml, environment);
            return Ok(catalog.map_err(|error| error.in_file(path))?);
        }
        Err(failure) => failure,
    };
    let guess = Catalog::from_sidekiq_yaml(&erb::strip(&template), environment).unwrap_or_default();
    let literal = guess.queues().iter().filter(|queue| !queue.name.contains(erb::UNKNOWN));
    let catalog: Catalog = literal.cloned().collect();
    warnings.push(format!(
        "{}: its ERB was not run ({failure:#}), so only the {} queues that it spells out are \
         known; pass --catalog to be exact",
        path.display(),
        catalog.queues().len(),
    ));
    Ok(catalog)
}
