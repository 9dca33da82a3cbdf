package source

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const (
	connectTimeout = 10 * time.Second
	// QueryTimeout bounds a statement that should be quick.
	QueryTimeout = 30 * time.Second
)

// A Database is an optional setting that names a PostgreSQL database. Neither
// printing it nor any of its errors shows the password.
type Database struct{ config *pgx.ConnConfig }

// EnvDecode implements envconfig.Decoder.
func (d *Database) EnvDecode(text string) error {
	if text = strings.TrimSpace(text); text == "" {
		return nil
	}
	if hasUnescapedPassword(text) {
		return errors.New("has a user or password with one of @ / ? #; write those as %40 %2F %3F %23")
	}
	config, err := pgx.ParseConfig(text)
	if err != nil {
		// The library's error quotes the text, and does not always find the password in it.
		return errors.New("is not a PostgreSQL URL such as postgres://user:password@host:5432/database?sslmode=require, " +
			"or it names a certificate file that cannot be read")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = connectTimeout
	}
	// Without named statements it works through a connection pooler, and results come as text.
	config.DefaultQueryExecMode = pgx.QueryExecModeExec
	for name, value := range map[string]string{"application_name": "ledgerhook", "client_encoding": "UTF8", "DateStyle": "ISO", "TimeZone": "UTC"} {
		for given := range config.RuntimeParams {
			if strings.EqualFold(given, name) {
				delete(config.RuntimeParams, given)
			}
		}
		config.RuntimeParams[name] = value
	}
	d.config = config
	return nil
}

// hasUnescapedPassword reports whether a part of a URL's password would be taken
// for its host or its database, which error messages name.
func hasUnescapedPassword(text string) bool {
	_, rest, isURL := strings.Cut(text, "://")
	if !isURL {
		return false
	}
	end := strings.IndexAny(rest+"/", "/?#")
	beforeOptions, _, _ := strings.Cut(rest[end:], "=")
	return strings.Count(rest[:end], "@") > 1 || strings.Contains(beforeOptions, "@")
}

// IsSet reports whether a database is named.
func (d Database) IsSet() bool { return d.config != nil }

// String returns the host, the port and the database's name.
func (d Database) String() string {
	if d.config == nil {
		return ""
	}
	return net.JoinHostPort(d.config.Host, strconv.Itoa(int(d.config.Port))) + "/" + d.config.Database
}

// Connect opens a connection, which the caller ends with Close.
func (d Database) Connect(ctx context.Context) (*pgx.Conn, error) {
	conn, err := pgx.ConnectConfig(ctx, d.config)
	if err != nil {
		return nil, fmt.Errorf("connect to PostgreSQL: %w", err)
	}
	return conn, nil
}

// ConnectForReplication opens a connection that speaks the replication protocol, with further settings.
func (d Database) ConnectForReplication(ctx context.Context, settings map[string]string) (*pgconn.PgConn, error) {
	config := d.config.Config.Copy()
	config.RuntimeParams["replication"] = "database"
	maps.Copy(config.RuntimeParams, settings)
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("connect to PostgreSQL for replication: %w", err)
	}
	return conn, nil
}

// Close ends a connection without waiting long for a server that has gone.
func Close(conn interface{ Close(context.Context) error }) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = conn.Close(ctx) // the socket is closed either way
}

// The error codes of PostgreSQL that the sources tell apart.
const (
	NoPrivilege     = "42501"
	UndefinedObject = "42704"
	UndefinedTable  = "42P01"
	UndefinedColumn = "42703"
	TooManySlots    = "53400"
)

// HasCode reports whether PostgreSQL refused something with the error code.
func HasCode(err error, code string) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && refusal.Code == code
}

// Role returns the user of a connection, quoted for SQL that an error message suggests.
func Role(conn *pgx.Conn) string { return pgx.Identifier{conn.Config().User}.Sanitize() }
