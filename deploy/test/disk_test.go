package deploy_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var useLoopDevices = flag.Bool("loop", true, "give each NATS node a file system of its own on a loop device, if the machine allows that")

// A disk is an ext4 file system in an image file, which holds one node's volume.
//
// It is detached from its mount point as soon as it is open, and is reached through the test's file descriptor. So
// the kernel releases the mount and the loop device when the test ends, also if the test is killed.
type disk struct {
	t     *testing.T
	image string
	// path is a symbolic link to the file system's root.
	path string
	root *os.File
}

// newDisk returns an error if the machine lacks the tools, or refuses a loop device or a mount.
func newDisk(t *testing.T, image, path string, size int64) (*disk, error) {
	t.Helper()
	d := &disk{t: t, image: image, path: path}
	t.Cleanup(d.release)
	require.NoError(t, os.WriteFile(image, nil, 0o600))
	require.NoError(t, os.Truncate(image, size))
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	if err := runDiskTool("mkfs.ext4", "-q", "-m", "0", "-E", "lazy_itable_init=1,lazy_journal_init=1", image); err != nil {
		return nil, err
	}
	return d, d.mount()
}

// runDiskTool has a deadline of its own, so that a mount is detached even if the test is ending.
func runDiskTool(name string, args ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	out, err := exec.CommandContext(ctx, name, args...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%s: %w: %s", name, err, strings.Join(strings.Fields(string(out)), " "))
	}
	return nil
}

func (d *disk) mount() error {
	point := d.image + ".mount"
	require.NoError(d.t, os.Mkdir(point, 0o700))
	defer os.Remove(point)
	// With these options, the kernel writes little to the image unless a process asks for a sync.
	if err := runDiskTool("mount", "-t", "ext4", "-o", "loop,noinit_itable,commit=300", d.image, point); err != nil {
		return err
	}
	var err error
	d.root, err = os.Open(point)
	require.NoError(d.t, errors.Join(err, runDiskTool("umount", "--lazy", point)))
	require.NoError(d.t, os.Symlink(fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), d.root.Fd()), d.path))
	return nil
}

// release unmounts the file system, once the node that used it has ended.
func (d *disk) release() {
	if d.root != nil {
		require.NoError(d.t, errors.Join(os.Remove(d.path), d.root.Close()))
		d.root = nil
	}
}

// fill takes all the free space, and returns a function that gives it back. A node frees some space whenever it
// replaces a file, so the caller should call fill until the node has failed to write.
func (d *disk) fill() (makeRoom func()) {
	path := filepath.Join(d.path, "ballast")
	ballast, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o600)
	require.NoError(d.t, err)
	defer ballast.Close()
	image, err := os.Stat(d.image)
	require.NoError(d.t, err)
	// The blocks are allocated and never written, so the image takes no more of the machine's own disk.
	err = syscall.EINTR
	for tries := 0; errors.Is(err, syscall.EINTR) && tries < 100; tries++ {
		err = syscall.Fallocate(int(ballast.Fd()), 0, 0, image.Size())
	}
	require.ErrorIs(d.t, err, syscall.ENOSPC)
	return func() { require.NoError(d.t, os.Remove(path)) }
}

// cutPower copies the image, which has what was synced and lacks what is only in the kernel's cache. The node must
// be paused. Once it has been killed, restorePower mounts the copy in the image's place.
func (d *disk) cutPower() (restorePower func()) {
	const text = "This was never synced."
	unsynced, copied := filepath.Join(d.path, "unsynced"), d.image+".copy"
	modified := func() time.Time {
		info, err := os.Stat(d.image)
		require.NoError(d.t, err)
		return info.ModTime()
	}
	// A copy that overlaps a write would be of no single moment, which no power cut can cause.
	within(d.t, 2*time.Minute, "a copy of "+d.image+" during which nothing is written", func() bool {
		require.NoError(d.t, os.RemoveAll(unsynced))
		require.NoError(d.t, os.WriteFile(unsynced, []byte(text), 0o600))
		before := modified()
		time.Sleep(50 * time.Millisecond) // a file's time advances in steps of up to 10 ms
		require.NoError(d.t, runDiskTool("cp", "--sparse=always", d.image, copied))
		return modified().Equal(before)
	})
	return func() {
		d.release()
		require.NoError(d.t, os.Rename(copied, d.image))
		require.NoError(d.t, d.mount())
		kept, _ := os.ReadFile(unsynced) // it is missing or empty
		require.NotEqual(d.t, text, string(kept), "the power cut is to lose what was not synced")
	}
}

// mountDisks puts each node's volume on a disk. If the machine refuses, it says so and leaves them in folders.
func (c *cluster) mountDisks() {
	const consequence = "Left out: the power cut and the full disk, for which the failing writes stand in."
	if !*useLoopDevices {
		c.t.Log(consequence, "The flag -loop is false.")
		return
	}
	size := 1<<30 + int64(*eventCount+*faultCount**eventRate*60)*8<<10
	for _, node := range c.nodes {
		d, err := newDisk(c.t, filepath.Join(c.dir, node.name+".img"), node.volume(), size)
		if err != nil {
			c.t.Log(consequence, "This machine gives the test no loop device or no mount:", err)
			return
		}
		node.disk = d
	}
}
