package capacity

import (
	"net/url"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// maxServers bounds the monitoring ports that one measurement asks.
const maxServers = 16

// Config has the sizes that a process cannot find out by itself. They change only the forecast, and limit nothing.
type Config struct {
	// MonitorURLs lists the monitoring port of each server of an external NATS, with commas. A URL may have a password.
	MonitorURLs settings.Secret `env:"NATS_MONITOR_URL"`
	// NATSVolume and NATSMemory are what each server of an external NATS has.
	NATSVolume settings.Size `env:"NATS_VOLUME_SIZE"`
	NATSMemory settings.Size `env:"NATS_MEMORY_SIZE"`
	// IndexVolume is for a quota that the file system does not show, such as the sizeLimit of an emptyDir.
	IndexVolume settings.Size `env:"INDEX_VOLUME_SIZE"`
}

// Validate implements settings.Validator.
func (c *Config) Validate() error {
	_, err := c.monitors()
	return err
}

// monitors returns the URL of each server's /varz.
func (c *Config) monitors() (urls []*url.URL, err error) {
	if c.MonitorURLs == "" {
		return nil, nil
	}
	for text := range strings.SplitSeq(string(c.MonitorURLs), ",") {
		u, err := url.Parse(strings.TrimSpace(text))
		if err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https") {
			return nil, settings.Invalid("NATS_MONITOR_URL", "is not a list of monitoring ports such as http://nats-1:8222,http://nats-2:8222")
		}
		u.Path = strings.TrimSuffix(strings.TrimSuffix(u.Path, "/"), "/varz") + "/varz"
		urls = append(urls, u)
	}
	if len(urls) > maxServers {
		return nil, settings.Invalid("NATS_MONITOR_URL", "lists more than %d servers", maxServers)
	}
	return urls, nil
}
