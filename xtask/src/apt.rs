//! Debian packages: installed without ever removing another, or only unpacked into a directory.

use std::{fs, path::Path, process::Command, sync::Once};

use anyhow::{Result, ensure};

use crate::shell::{self, Run, command};

/// A program and the package that has it.
pub struct Tool {
    pub program: &'static str,
    pub package: &'static str,
}

impl Tool {
    pub const fn new(program: &'static str, package: &'static str) -> Self {
        Self { program, package }
    }
}

/// Installs those of the tools that are missing.
pub fn provide(tools: &[Tool]) -> Result<()> {
    let missing = tools.iter().filter(|t| shell::which(t.program).is_none());
    let packages: Vec<_> = missing.map(|tool| tool.package).collect();
    if packages.is_empty() {
        return Ok(());
    }
    install(&packages)
}

pub fn install(packages: &[&str]) -> Result<()> {
    let names = packages.join(" ");
    shell::say(format!("Installing with apt-get, as root: {names}"));
    update(packages)?;
    let removed = Lists::default().plan(packages, "Remv")?.join(" ");
    ensure!(
        removed.is_empty(),
        "installing {names} would remove {removed}. If you agree to that, run \
         `sudo apt-get install {names}`, and then this command again"
    );
    shell::as_root("env")?
        .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "install"])
        .args(["-qq", "--no-install-recommends", "--no-remove"])
        .args(["-o", "DPkg::Lock::Timeout=300"])
        .args(packages)
        .run()
}

/// Fails, naming the `wanted` packages, on a machine without apt.
pub fn require(wanted: &[&str]) -> Result<()> {
    ensure!(
        shell::which("apt-get").is_some(),
        "this machine has no apt-get. Install its equivalent of Debian's {}, and try again",
        wanted.join(", ")
    );
    Ok(())
}

/// Refreshes the package lists, once in a run, before `wanted` are fetched.
fn update(wanted: &[&str]) -> Result<()> {
    static UPDATED: Once = Once::new();
    require(wanted)?;
    let mut update = shell::as_root("apt-get")?;
    UPDATED.call_once(|| {
        // One unreachable source fails the update, though the lists that we need may be there.
        if let Err(error) = update.args(["update", "-qq"]).run() {
            eprintln!("warning: {error:#}; going on with the lists as they are");
        }
    });
    Ok(())
}

/// Says what [`unpack`] is about to fetch, and refreshes the lists that it is looked up in.
pub fn prepare_to_unpack(packages: &[&str], root: &Path) -> Result<()> {
    let (root, names) = (root.display(), packages.join(" "));
    shell::say(format!(
        "Unpacking into {root}, without installing: {names}"
    ));
    update(packages)
}

/// Downloads packages from the machine's sources and unpacks them: see [`Lists::unpack`].
pub fn unpack(packages: &[String], root: &Path) -> Result<()> {
    Lists::default().unpack(packages, root)
}

/// The package lists that apt looks in, as its options. The default is the machine's own lists.
#[derive(Default)]
pub struct Lists(Vec<String>);

impl Lists {
    /// Fetches the lists of `sources`, the text of a `sources.list`, into `dir`. This needs no root.
    pub fn private(dir: &Path, sources: &str) -> Result<Self> {
        Self::fetch(dir, sources, &[])
    }

    /// The same for another architecture, of which no package counts as installed.
    pub fn foreign(dir: &Path, sources: &str, arch: &str) -> Result<Self> {
        let options = [
            format!("-oAPT::Architecture={arch}"),
            format!("-oAPT::Architectures={arch}"),
            "-oDir::State::Status=/dev/null".into(),
        ];
        Self::fetch(dir, sources, &options)
    }

    fn fetch(dir: &Path, sources: &str, options: &[String]) -> Result<Self> {
        for empty in ["lists/partial", "cache", "none"] {
            fs::create_dir_all(dir.join(empty))?;
        }
        fs::write(dir.join("sources.list"), sources)?;
        let paths = [
            ("Etc::SourceList", "sources.list"),
            ("Etc::SourceParts", "none"),
            ("Etc::PreferencesParts", "none"),
            ("State::Lists", "lists"),
            ("Cache", "cache"),
        ];
        let option = |(name, path)| format!("-oDir::{name}={}", dir.join(path).display());
        let lists = Self([&paths.map(option), options].concat());
        lists.command("apt-get update -qq").run()?;
        Ok(lists)
    }

    /// The same lists, with the versions of `suite` chosen where it has a package.
    pub fn preferring(&self, suite: &str) -> Self {
        Self([&self.0[..], &[format!("-oAPT::Default-Release={suite}")]].concat())
    }

    /// The packages and those of their dependencies that are not installed.
    pub fn with_missing_dependencies(&self, packages: &[&str]) -> Result<Vec<String>> {
        let mut all = self.plan(packages, "Inst")?;
        all.extend(packages.iter().map(|&name| name.into()));
        all.sort();
        all.dedup();
        Ok(all)
    }

    /// The package that a metapackage stands for.
    pub fn resolve(&self, metapackage: &str) -> Result<Option<String>> {
        let mut depends = self.command("apt-cache depends");
        let depends = depends.arg(metapackage).env("LC_ALL", "C").read()?;
        let mut names = depends
            .lines()
            .filter_map(|line| line.trim().strip_prefix("Depends: "));
        Ok(names.next().map(String::from))
    }

    /// Downloads packages and unpacks them into `root`, which exists only once it is complete.
    pub fn unpack(&self, packages: &[String], root: &Path) -> Result<()> {
        let work = root.with_added_extension("partial");
        shell::empty_dir(&work)?;
        let mut download = self.command("apt-get download -qq");
        download.args(packages).current_dir(&work).run()?;
        let tree = work.join("tree");
        for deb in fs::read_dir(&work)?.collect::<Result<Vec<_>, _>>()? {
            Command::new("dpkg-deb")
                .arg("-x")
                .args([&deb.path(), &tree])
                .run()?;
        }
        fs::rename(tree, root)?;
        Ok(fs::remove_dir_all(work)?)
    }

    /// The packages to which an installation would do `action`, in the words of `apt-get -s`.
    fn plan(&self, packages: &[&str], action: &str) -> Result<Vec<String>> {
        let mut simulate = self.command("apt-get install -s -qq --no-install-recommends");
        Ok(named_in_plan(&simulate.args(packages).read()?, action))
    }

    fn command(&self, line: &str) -> Command {
        let mut apt = command(line);
        // apt's own user cannot write to our directories.
        apt.arg("-oAPT::Sandbox::User=root").args(&self.0);
        apt
    }
}

fn named_in_plan(plan: &str, action: &str) -> Vec<String> {
    let steps = plan.lines().filter_map(|line| line.strip_prefix(action));
    steps
        .filter_map(|step| step.split_whitespace().next().map(String::from))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::named_in_plan;

    #[test]
    fn a_plan_shows_what_it_would_remove() {
        let plan = "Remv rustc [1.63.0+dfsg1-2]\n\
                    Inst rustc-web (1.96.0 Debian:12/oldstable [amd64])\n\
                    Conf rustc-web (1.96.0 Debian:12/oldstable [amd64])\n";
        assert_eq!(named_in_plan(plan, "Remv"), ["rustc"]);
        assert_eq!(named_in_plan(plan, "Inst"), ["rustc-web"]);
    }
}
