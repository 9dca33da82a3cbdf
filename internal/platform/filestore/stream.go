package filestore

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/ledgerhook/ledgerhook/streams"
)

// The server's names for the files in a stream's folder. A consumer's folder has the first two as well.
const (
	metaFile     = "meta.inf"
	metaSumFile  = "meta.sum"
	consumersDir = "obs"
	blocksDir    = "msgs"
	// The server builds these two again from the blocks if they are missing.
	stateFile  = "msgs/index.db"
	expiryFile = "msgs/thw.db"
)

// A streamRepair is one run of Repair on one stream.
type streamRepair struct {
	folder    *Folder
	name, dir string
	// aside is where the originals of damaged files go, within the Folder.
	aside string
	// atStop is nil unless the server stopped cleanly. now is the files as they were found.
	atStop, now map[string]fileState
	// suspect is set if every block must be read, and writeFailed if the server may have left a torn write although
	// it stopped cleanly.
	suspect, writeFailed bool

	reader *blockReader
	// checked has what was found in the first few blocks that were read, so that the newest are not read twice.
	checked map[uint64]*inspection
	// changed is set if a block was replaced, and skipped if older blocks were not read.
	changed, skipped bool
}

func (s *streamRepair) run() (err error) {
	s.reader, s.checked = &blockReader{dir: s.dir, stream: s.name}, map[uint64]*inspection{}
	if s.now, err = listFiles(s.dir); err != nil {
		return err
	}
	for _, step := range []func() error{s.checkMeta, s.checkConsumers, s.checkBlockSizes, s.checkBlocks} {
		if err := step(); err != nil {
			return err
		}
	}
	if !s.isUnchanged(expiryFile) {
		return s.remove(expiryFile)
	}
	return nil
}

func (s *streamRepair) isUnchanged(file string) bool {
	return s.atStop != nil && s.atStop[file].Size == s.now[file].Size && s.atStop[file].Digest == s.now[file].Digest
}

func (s *streamRepair) remove(files ...string) (err error) {
	for _, file := range files {
		err = errors.Join(err, os.RemoveAll(filepath.Join(s.dir, file)))
	}
	return err
}

// report keeps a copy of a damaged file, if that still exists, and stores the finding.
func (s *streamRepair) report(file string, finding Finding) error {
	finding.Stream, finding.Detail = s.name, "The file "+file+" "+finding.Detail
	if content, err := readFile(filepath.Join(s.dir, file)); err == nil {
		if err := writeFile(filepath.Join(s.folder.root, s.aside, file), content); err != nil {
			return fmt.Errorf("keep a copy of the damaged %s: %w", file, err)
		}
		finding.Detail += " The damaged file is kept in " + s.aside + "."
	}
	return s.folder.report(finding)
}

// readMeta returns the settings of a stream or a consumer, and whether they match their checksum.
func readMeta(dir, key string) (meta []byte, ok bool) {
	meta, noMeta := readFile(filepath.Join(dir, metaFile))
	sum, noSum := readFile(filepath.Join(dir, metaSumFile))
	return meta, noMeta == nil && noSum == nil && bytes.Equal(sum, sumOf(meta, key))
}

func sumOf(meta []byte, key string) []byte {
	h := newHash(key)
	h.Write(meta)
	return hex.AppendEncode(nil, h.Sum(nil))
}

func (s *streamRepair) checkMeta() error {
	if _, ok := readMeta(s.dir, s.name); ok {
		return nil
	}
	meta := s.folder.settings[s.name]
	if meta == nil && !s.hasMessages() {
		return s.remove(".") // a crash has interrupted the stream's creation
	}
	if meta == nil {
		return fmt.Errorf("its settings are damaged, and there is no copy; put back %s and %s in %s from a backup", metaFile, metaSumFile, s.dir)
	}
	if err := s.report(metaFile, Finding{Detail: "did not match its checksum, and was restored from a copy."}); err != nil {
		return err
	}
	return errors.Join(writeFile(filepath.Join(s.dir, metaFile), meta), writeFile(filepath.Join(s.dir, metaSumFile), sumOf(meta, s.name)))
}

func (s *streamRepair) hasMessages() bool {
	return slices.ContainsFunc(blocksOf(s.now), func(number uint64) bool { return s.now[blockFile(number)].Size > 0 })
}

// checkConsumers removes each of Ledgerhook's consumers whose files are not known to be intact, which after a crash
// is all of them. Such a consumer is created again, and skips what the attempt log already has. A consumer's state
// has no checksum, so a wrong number in it would otherwise make the consumer pass over messages.
func (s *streamRepair) checkConsumers() error {
	consumers, err := readFolder(filepath.Join(s.dir, consumersDir))
	if err != nil {
		return err
	}
	for _, consumer := range consumers {
		dir := path.Join(consumersDir, consumer.Name())
		meta, intact := readMeta(filepath.Join(s.dir, dir), s.name+"/"+consumer.Name())
		isOurs := bytes.Contains(meta, []byte(strconv.Quote(streams.FormatKey)))
		if intact && (!isOurs || s.isUnchanged(path.Join(dir, "o.dat"))) {
			continue
		}
		// Without a clean stop, a crash may merely have interrupted the consumer's creation.
		if !intact && s.atStop != nil {
			if err := s.report(path.Join(dir, metaFile), Finding{Detail: "did not match its checksum, so the consumer was removed. Ledgerhook creates its own consumers again."}); err != nil {
				return err
			}
		}
		if err := s.remove(dir); err != nil {
			return err
		}
	}
	return nil
}

// checkBlockSizes reports the blocks that have vanished or shrunk since a clean stop, which no checksum can show.
// The server rewrites stateFile whenever it has changed a block, so a new stateFile means that another release has run.
func (s *streamRepair) checkBlockSizes() error {
	if s.atStop[stateFile].Size == 0 || !s.isUnchanged(stateFile) {
		s.atStop = nil
		return nil
	}
	for _, number := range blocksOf(s.atStop) {
		file := blockFile(number)
		if was, is := s.atStop[file].Size, s.now[file].Size; is < was {
			s.suspect = true
			detail := fmt.Sprintf("has %d of the %d bytes that it had when the server stopped.", is, was)
			if err := s.report(file, Finding{Detail: detail, Dropped: true}); err != nil {
				return err
			}
			if err := s.remove(stateFile, expiryFile); err != nil {
				return err
			}
		}
	}
	return nil
}

func blockFile(number uint64) string { return fmt.Sprintf("%s/%d.blk", blocksDir, number) }

func blockNumber(name string) (number uint64, isBlock bool) {
	digits, isBlock := strings.CutSuffix(name, ".blk")
	number, err := strconv.ParseUint(digits, 10, 32)
	return number, isBlock && err == nil
}

// blocksOf returns the numbers of the stream's own blocks among its files, oldest first.
func blocksOf(files map[string]fileState) (numbers []uint64) {
	for file := range maps.Keys(files) {
		if number, isBlock := blockNumber(path.Base(file)); isBlock && path.Dir(file) == blocksDir {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers
}
