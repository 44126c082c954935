//! Reads the servers in `REDIS_URL`: a list in which each item is `HOST:PORT` or a whole URL.
//!
//! No error here repeats the text, which may hold a password.

/// What the items say together. The login is still percent-encoded.
#[derive(Default)]
pub struct Servers<'a> {
    pub hosts: Vec<&'a str>,
    /// One `rediss://` is enough, so that no password is sent in the clear by mistake.
    pub tls: bool,
    pub user: &'a str,
    pub password: &'a str,
    pub database: &'a str,
}

impl<'a> Servers<'a> {
    pub fn parse(list: &'a str) -> Result<Self, String> {
        let mut servers = Self::default();
        // A password may hold a comma, so the list is first cut only where another URL starts.
        let mut start = 0;
        for (comma, _) in list.match_indices(',') {
            if strip_scheme(&list[comma + 1..]).is_some() {
                servers.add_url(&list[start..comma])?;
                start = comma + 1;
            }
        }
        servers.add_url(&list[start..])?;
        Ok(servers)
    }

    /// Adds one URL, and the bare addresses that follow it.
    fn add_url(&mut self, url: &'a str) -> Result<(), String> {
        let (tls, rest) = strip_scheme(url).unwrap_or((false, url));
        self.tls |= tls;
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        if rest.contains("://") || login.split_once(':').is_some_and(is_unknown_scheme) {
            return Err("a URL in REDIS_URL must start with redis:// or rediss://".into());
        }
        if ["?pass=", "&pass=", "?password=", "&password="].iter().any(|key| login.contains(key)) {
            return Err("write an @ in the query of REDIS_URL as %40".into());
        }
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        set_or_match(&mut self.user, user, "users")?;
        set_or_match(&mut self.password, password, "passwords")?;

        let (addresses, query) = rest.split_once('?').unwrap_or((rest, ""));
        for address in addresses.split(',').map(str::trim).filter(|text| !text.is_empty()) {
            let (host, database) = address.split_once('/').unwrap_or((address, ""));
            self.hosts.push(host);
            set_or_match(&mut self.database, database, "databases")?;
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("db", value)) => set_or_match(&mut self.database, value, "databases")?,
                Some(("user" | "username", value)) => set_or_match(&mut self.user, value, "users")?,
                Some(("pass" | "password", value)) => {
                    set_or_match(&mut self.password, value, "passwords")?
                }
                _ => return Err("REDIS_URL's query may hold only db, username and password".into()),
            }
        }
        Ok(())
    }

    /// Returns the login in the form that precedes the hosts in a URL.
    pub fn login(&self) -> String {
        match (self.user, self.password) {
            ("", "") => String::new(),
            (user, password) => format!("{}:{password}@", user.replace(':', "%3A")),
        }
    }
}

/// Returns whether the scheme means TLS, and what follows it.
fn strip_scheme(url: &str) -> Option<(bool, &str)> {
    let (scheme, rest) = url.trim_start().split_once("://")?;
    match scheme.to_ascii_lowercase().as_str() {
        "redis" | "valkey" => Some((false, rest)),
        "rediss" | "valkeys" => Some((true, rest)),
        _ => None,
    }
}

/// `tcp://app:secret@host` would otherwise be read as the user `tcp`.
fn is_unknown_scheme((user, password): (&str, &str)) -> bool {
    !user.is_empty() && password.starts_with("//") && password.contains(':')
}

/// Weir uses one login and one database on all of the servers.
fn set_or_match<'a>(known: &mut &'a str, value: &'a str, what: &str) -> Result<(), String> {
    if known.is_empty() {
        *known = value;
    } else if !value.is_empty() && value != *known {
        return Err(format!("REDIS_URL names different {what}; give the same one for each server"));
    }
    Ok(())
}
