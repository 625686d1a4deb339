import shutil

import numpy as np
import pytest
from PIL import Image

from data_scripts import celeba
from data_scripts.command import DataError

IDENTITIES = "000003.jpg 7\n000001.jpg 2880\n000002.jpg 7\n"
ATTRIBUTES = "3\r\nBald Smiling \r\n000001.jpg -1  1\r\n000002.jpg  1 -1\r\n000003.jpg -1 -1\r\n"
COLOURS = {"000001.jpg": (200, 30, 90), "000003.jpg": (10, 220, 120)}


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    (folder / "img_align_celeba").mkdir(parents=True)
    (folder / "identity_CelebA.txt").write_text(IDENTITIES)
    (folder / "list_attr_celeba.txt").write_bytes(ATTRIBUTES.encode())
    for name, colour in COLOURS.items():
        image = Image.new("RGB", (178, 218), colour)
        image.paste((0, 0, 0), (0, 0, 178, 8))  # A band that a square crop removes.
        image.save(folder / "img_align_celeba" / name, quality=95)
    return folder


def prepare(source, *options):
    output = source.parent.parent / "out" if source.suffix else source.parent / "out"
    return celeba.main([str(source), str(output), *options]), output


def zip_images(source):
    shutil.make_archive(source / "img_align_celeba", "zip", source, "img_align_celeba")
    shutil.rmtree(source / "img_align_celeba")
    return source


def zip_all(source):
    target = source.parent / "downloads" / "archive"
    shutil.make_archive(target, "zip", source)
    return target.with_suffix(".zip")


def csv_edition(source):
    for path in list(source.glob("*.txt")):
        path.unlink()
    (source / "list_attr_celeba.csv").write_text(
        "image_id,Bald,Smiling\n000001.jpg,-1,1\n000002.jpg,1,-1\n000003.jpg,-1,-1\n"
    )
    (source / "identity_CelebA.csv").write_text("image,id\n" + IDENTITIES.replace(" ", ","))
    return source


def with_uncropped_photographs(source):
    (source / "img_celeba").mkdir()
    Image.new("RGB", (9, 9)).save(source / "img_celeba" / "000001.jpg")
    return source


@pytest.mark.parametrize(
    "arrange",
    [
        lambda source: source,
        zip_images,
        lambda source: zip_images(source) / "img_align_celeba.zip",
        zip_all,
        lambda source: zip_all(zip_images(source)),
        csv_edition,
        with_uncropped_photographs,
    ],
)
def test_every_layout_gives_aligned_rows(source, arrange):
    status, output = prepare(arrange(source), "--size", "8")
    assert status == 0
    faces = celeba.load(output)
    assert faces.files.tolist() == list(COLOURS)
    assert faces.identities.tolist() == [2880, 7]
    assert faces.attribute("smiling").tolist() == [1, 0]
    assert isinstance(faces.images, np.memmap)
    assert faces.images.dtype == np.uint8
    expected = np.array(list(COLOURS.values()))[:, :, None, None] * np.ones((8, 8))
    np.testing.assert_allclose(faces.images, expected, atol=8)
    everyone = celeba.load(output, images=False)
    assert everyone.attributes.tolist() == [[0, 1], [1, 0], [0, 0]]
    assert everyone.identities.tolist() == [2880, 7, 7]


def test_the_official_size_keeps_every_pixel(source):
    _, output = prepare(source, "--size", "218x178")
    with Image.open(source / "img_align_celeba" / "000003.jpg") as image:
        np.testing.assert_array_equal(celeba.load(output).images[1].transpose(1, 2, 0), image)


def test_tables_alone_replace_an_earlier_output(source):
    prepare(source)
    shutil.rmtree(source / "img_align_celeba")
    status, output = prepare(source, "--no-images")
    assert status == 0
    assert len(celeba.load(output, images=False).files) == 3
    with pytest.raises(DataError, match=r"no images\.npy"):
        celeba.load(output)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("identity_CelebA.txt", None, "found no identity_CelebA.txt"),
        ("identity_CelebA.txt", IDENTITIES + "000001.jpg 4\n", "second time on line 4"),
        ("identity_CelebA.txt", IDENTITIES.replace("2880", "NA"), "identity on line 2"),
        ("identity_CelebA.txt", "9.jpg 1\n", "no image name in common"),
        ("identity_CelebA.txt", "000002.jpg 1\n", "found none of the images"),
        ("list_attr_celeba.txt", ATTRIBUTES[:-5], "'list_attr_celeba.txt': line 5"),
        ("img_align_celeba/000003.jpg", "not a picture", "'000003.jpg' is damaged"),
        ("img_align_celeba.zip", "<html>Quota exceeded", "not a complete zip"),
    ],
)
def test_a_failed_run_says_why_and_keeps_the_output(source, capsys, name, content, message):
    _, output = prepare(source, "--size", "4")
    (source / name).unlink(missing_ok=True)
    if content:
        (source / name).write_text(content)
    assert prepare(source)[0] == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert celeba.load(output).images.shape == (2, 3, 4, 4)
    assert sorted(path.name for path in output.parent.iterdir()) == ["out", "source"]


def test_a_folder_of_other_files_is_not_replaced(source, capsys):
    assert celeba.main([str(source), str(source)]) == 1
    assert "holds other data" in capsys.readouterr().err
    assert (source / "identity_CelebA.txt").read_text() == IDENTITIES
