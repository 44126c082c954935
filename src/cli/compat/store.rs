//! Its Redis.

use super::Translator;

impl Translator<'_> {
    pub(super) fn store(&mut self) {
        if let Some(kind) =
            self.get("BACKEND_TYPE").filter(|kind| !kind.eq_ignore_ascii_case("redis"))
        {
            self.refuse("store", format!("BACKEND_TYPE={kind}: Weir counts in Redis, Valkey or memory; choose one with --store"));
        }
        self.login("REDIS_AUTH", "store-username", "store-password");
        self.login("REDIS_SENTINEL_AUTH", "sentinel-username", "sentinel-password");
        match self.get("REDIS_URL").map(|url| self.store_url(url)) {
            Some(Ok(url)) => self.set("store", url),
            Some(Err(cause)) => self.refuse("store", cause),
            None => {}
        }
    }

    /// `PASSWORD`, or `USER:PASSWORD`.
    fn login(&mut self, name: &str, user: &'static str, password: &'static str) {
        match self.get(name).and_then(|auth| auth.split_once(':')) {
            Some((name, secret)) => [(user, name), (password, secret)]
                .into_iter()
                .filter(|(_, text)| !text.is_empty())
                .for_each(|(flag, text)| self.set(flag, text)),
            None => self.copy(name, password),
        }
    }

    fn store_url(&mut self, url: &str) -> Result<String, String> {
        let scheme = if self.is_on("REDIS_TLS", "store") { "rediss" } else { "redis" };
        let hosts = |list: &str| list.replace("redis://", "");
        let is_unix = url.starts_with('/')
            || self.get("REDIS_SOCKET_TYPE") == Some("unix") && !url.contains(':');
        let kind = self.get("REDIS_TYPE").unwrap_or("single").to_ascii_lowercase();
        Ok(match (&*kind, url.split_once(',')) {
            ("single", _) if is_unix => {
                format!("redis+unix://{}", std::path::absolute(url).unwrap_or_default().display())
            }
            ("single", _) if url.starts_with("rediss://") => url.to_owned(),
            ("single", _) => format!("{scheme}://{}", hosts(url)),
            ("cluster", _) => format!("{scheme}+cluster://{}", hosts(url)),
            ("sentinel", Some((master, sentinels))) => {
                format!("{scheme}+sentinel://{}/{master}", hosts(sentinels))
            }
            ("sentinel", None) => {
                return Err("REDIS_URL must be MASTER,HOST:PORT,… for Sentinel".into());
            }
            (other, _) => {
                return Err(format!(
                    "REDIS_TYPE must be single, cluster or sentinel, not {other:?}"
                ));
            }
        })
    }
}
