//! Translates the variables for Redis.

use percent_encoding::percent_decode_str;

use super::Translator;
use super::redis_url::Servers;
use super::table::TLS;

impl Translator<'_> {
    pub(super) fn store(&mut self) {
        if let Some(kind) =
            self.get("BACKEND_TYPE").filter(|kind| !kind.eq_ignore_ascii_case("redis"))
        {
            self.refuse("store", format!("BACKEND_TYPE={kind}: Weir counts in Redis, Valkey or memory; choose one with --store"));
        }
        match self.get("REDIS_URL").map(|url| self.store_url(url)) {
            Some(Ok(url)) => self.set("store", url),
            Some(Err(cause)) => self.refuse("store", cause),
            None => {}
        }
        // These come after the URL, whose login they replace.
        self.login("REDIS_AUTH", "store-username", "store-password");
        self.login("REDIS_SENTINEL_AUTH", "sentinel-username", "sentinel-password");
        self.copy("REDIS_AUTH_FILE", "store-auth-file");
        if self.get("REDIS_AUTH").is_some() && self.get("REDIS_AUTH_FILE").is_some() {
            self.refuse("store-auth-file", "REDIS_AUTH and REDIS_AUTH_FILE are both set; keep one");
        }
    }

    /// Translates a variable that holds `PASSWORD` or `USER:PASSWORD`.
    fn login(&mut self, name: &str, user: &'static str, password: &'static str) {
        let Some(auth) = self.get(name) else { return };
        let (user_text, password_text) = auth.split_once(':').unwrap_or(("", auth));
        for (flag, text) in [(user, user_text), (password, password_text)] {
            if !text.is_empty() {
                self.set(flag, text);
            }
        }
    }

    fn store_url(&mut self, url: &str) -> Result<String, String> {
        let wants_tls = self.is_on("REDIS_TLS", "store");
        let is_unix = url.starts_with('/')
            || self.get("REDIS_SOCKET_TYPE") == Some("unix") && !url.contains(':');
        let kind = self.get("REDIS_TYPE").unwrap_or("single").to_ascii_lowercase();
        let (variant, master, list) = match (&*kind, url.split_once(',')) {
            ("single", _) if is_unix => {
                let path = std::path::absolute(url).unwrap_or_default();
                return Ok(format!("redis+unix://{}", path.display()));
            }
            ("single", _) => ("", None, url),
            ("cluster", _) => ("+cluster", None, url),
            ("sentinel", Some((master, sentinels))) if !master.contains("://") => {
                ("+sentinel", Some(master.trim()), sentinels)
            }
            ("sentinel", _) => {
                return Err("REDIS_URL must be MASTER,HOST:PORT,… for Sentinel".into());
            }
            (other, _) => {
                return Err(format!(
                    "REDIS_TYPE must be single, cluster or sentinel, not {other:?}"
                ));
            }
        };

        let servers = Servers::parse(list)?;
        if servers.tls {
            self.tls_files();
        }
        let scheme = if wants_tls || servers.tls { "rediss" } else { "redis" };
        let hosts = servers.hosts.join(",");
        let mut url = match master {
            Some(master) => {
                self.sentinel_login(&servers);
                format!("{scheme}{variant}://{hosts}/{master}")
            }
            None => format!("{scheme}{variant}://{}{hosts}", servers.login()),
        };
        if !servers.database.is_empty() {
            url = format!("{url}/{}", servers.database);
        }
        Ok(url)
    }

    /// A `rediss://` URL needs the CA and the client certificate just as `REDIS_TLS` does.
    fn tls_files(&mut self) {
        for (switch, _, rows) in TLS {
            if switch == "REDIS_TLS" {
                for (name, flag) in rows {
                    self.copy(name, flag);
                }
            }
        }
    }

    /// The login in a sentinel's URL is the sentinel's own, not the master's.
    fn sentinel_login(&mut self, servers: &Servers) {
        let login = [("sentinel-username", servers.user), ("sentinel-password", servers.password)];
        for (flag, text) in login {
            if !text.is_empty() {
                self.set(flag, percent_decode_str(text).decode_utf8_lossy());
            }
        }
    }
}
