package telemetry

import (
	"fmt"
	"io"
	"log/slog"

	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
)

// LogConfig says how to log.
type LogConfig struct {
	Level  Level         `env:"LOG_LEVEL, default=info"`
	Format settings.Word `env:"LOG_FORMAT, default=json"`
}

// Level is the least severity that is logged.
type Level slog.Level

// EnvDecode implements envconfig.Decoder.
func (l *Level) EnvDecode(text string) error {
	if (*slog.Level)(l).UnmarshalText([]byte(text)) != nil {
		return fmt.Errorf("%.40q is not debug, info, warn or error", text)
	}
	return nil
}

// Validate implements settings.Validator.
func (c *LogConfig) Validate() error {
	if c.Format != "json" && c.Format != "text" {
		return settings.Invalid("LOG_FORMAT", "%.40q is neither json nor text", c.Format)
	}
	return nil
}

// NewLogger returns the logger of the process, which writes structured and redacted lines to w. It also makes that
// logger the destination of every library that has a logger of its own, so call it before any of them is in use.
func NewLogger(config LogConfig, w io.Writer) *slog.Logger {
	log := newLogger(config, w)
	captureLibraries(log)
	return log
}

func newLogger(config LogConfig, w io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: slog.Level(config.Level), ReplaceAttr: newRedactor().attribute}
	if config.Format == "text" {
		return slog.New(slog.NewTextHandler(w, options))
	}
	return slog.New(slog.NewJSONHandler(w, options))
}
