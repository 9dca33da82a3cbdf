// Command compat checks that a program written against the last release still works.
//
//	compat check TREE RECORD
//	compat record TREE RECORD COMMIT
//
// TREE is a checkout of Ledgerhook, and RECORD is a folder of text files that describe a
// release. The check needs neither git nor the release's source. Additions pass; anything
// that was removed, changed or made mandatory fails. Run it as `make compat`, and
// `make compat-record RELEASE=commit` after a release.
//
// It is a module of its own, so that its dependencies do not become the product's.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "compat:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) error {
	switch {
	case len(args) == 3 && args[0] == "check":
		return check(ctx, args[1], args[2], out)
	case len(args) == 4 && args[0] == "record":
		return record(ctx, args[1], args[2], args[3], out)
	default:
		return errors.New("usage: compat check TREE RECORD, or compat record TREE RECORD COMMIT")
	}
}

// check prints each way in which the tree breaks the recorded release, and fails if there is one.
func check(ctx context.Context, tree, dir string, out io.Writer) error {
	released, err := readRelease(os.DirFS(dir))
	if err != nil {
		return fmt.Errorf("read the release in %s: %w; restore it from git, or run make compat-record", dir, err)
	}
	api, err := loadGoAPI(ctx, tree)
	if err != nil {
		return err
	}
	breaks, err := api.breaks(released.stubs)
	if err != nil {
		return err
	}
	current, err := describe(ctx, tree, api, func(metrics facts) bool { return len(compare(released.surface[metricsPart], metrics)) == 0 })
	if err != nil {
		return err
	}
	count := 0
	for _, part := range parts() {
		breaks = append(breaks, compare(released.surface[part], current[part])...)
		count += len(released.surface[part])
	}
	for _, line := range breaks {
		fmt.Fprintln(out, line)
	}
	if len(breaks) > 0 {
		return fmt.Errorf("changes that break the release %s: %d; keep what was released, and add the new beside it", released.commit, len(breaks))
	}
	fmt.Fprintf(out, "Compatible with the release %s: %d Go packages and %d other facts.\n", released.commit, len(released.stubs), count)
	return nil
}

// record replaces the folder's description with that of the tree.
func record(ctx context.Context, tree, dir, commit string, out io.Writer) error {
	api, err := loadGoAPI(ctx, tree)
	if err != nil {
		return err
	}
	stubs, err := api.stubs()
	if err != nil {
		return err
	}
	docs, err := readFile(tree, "docs/monitoring.md")
	if err != nil {
		return err
	}
	unseen := func(metrics facts) []string {
		names := regexp.MustCompile(`\bledgerhook_\w+`).FindAllString(string(docs), -1)
		return slices.DeleteFunc(names, func(name string) bool { return metrics["metric "+name] != "" })
	}
	described, err := describe(ctx, tree, api, func(metrics facts) bool { return len(unseen(metrics)) == 0 })
	if err != nil {
		return err
	}
	if names := unseen(described[metricsPart]); len(names) > 0 {
		fmt.Fprintln(out, "Not recorded, because the server did not export them:", strings.Join(names, ", "))
	}
	return release{commit: commit, surface: described, stubs: stubs}.write(dir)
}

// describe collects every fact about a tree. Some metrics appear only after a
// moment, so it reads them until complete accepts them or metricsTimeout has passed.
func describe(ctx context.Context, tree string, api *goAPI, complete func(metrics facts) bool) (surface, error) {
	work, err := os.MkdirTemp("", "ledgerhook-compat-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(work)
	binary := filepath.Join(work, "ledgerhook")
	inside, err := buildAndProbe(ctx, tree, binary)
	if err != nil {
		return nil, err
	}
	s := surface{commandsPart: commandFacts(inside.Commands), jsonNamesPart: api.jsonNames()}
	if s[settingsPart], err = settingFacts(os.DirFS(tree), inside.Settings); err != nil {
		return nil, err
	}
	if s[streamsPart], err = streamFacts(os.DirFS(tree)); err != nil {
		return nil, err
	}
	served, err := observeServer(ctx, binary, complete)
	if err != nil {
		return nil, err
	}
	maps.Copy(s, served)
	return s, nil
}

func readFile(dir, name string) ([]byte, error) {
	return os.ReadFile(filepath.Join(dir, name)) //nolint:gosec // the developer names the folder
}
