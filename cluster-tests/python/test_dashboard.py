"""Drives the dashboard in headless Chromium."""

import shutil
import ssl
import tempfile
import unittest
import urllib.request

from dev_cluster import PATIENCE, DevCluster, kill
from secured_node import SecuredNode
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

# The dashboard has to show these as text. If it ran them as markup, the page's title would change.
SUBJECT = "hits.<img/src=x/onerror=document.title=1>"
VALUE = "<script>document.title=2</script><b>bold</b>"


class Dashboard(unittest.TestCase):
    def setUp(self):
        options = webdriver.ChromeOptions()
        options.binary_location = shutil.which("chromium")
        options.accept_insecure_certs = True
        # The browser must reach nothing but loopback.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        for flag in [
            "--headless",
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--no-proxy-server",
            offline,
        ]:
            options.add_argument(flag)
        self.browser = webdriver.Chrome(
            options, webdriver.ChromeService(shutil.which("chromedriver"))
        )
        self.addCleanup(self.browser.quit)
        self.wait = WebDriverWait(self.browser, PATIENCE, 0.1, [StaleElementReferenceException])

    def text(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector).text

    def until_shown(self, selector, *texts):
        self.wait.until(
            lambda _: all(text in self.text(selector) for text in texts),
            f"{selector} lacks {texts}",
        )

    def choose(self, stream):
        """Clicks on a stream as soon as it is listed. The wait ends with the first click."""
        self.wait.until(lambda browser: browser.find_element(By.LINK_TEXT, stream).click() is None)

    def test_it_shows_a_cluster_live_and_markup_as_text(self):
        cluster = self.enterContext(DevCluster())
        cluster.tally("stream", "add", "HITS", "--subjects", "hits.>", "--counter-mode", "per_node")
        cluster.tally("stream", "add", "EU", "--subjects", "eu.>", "--counter")
        cluster.tally("stream", "add", "ALL", "--counter", "--source", "EU eu.> all.>")
        cluster.tally("counter", "incr", "eu.home", "123456789012345678901234567890")
        cluster.tally("counter", "incr", SUBJECT, "41")
        cluster.tally("consumer", "add", "EU", "<i")
        cluster.tally("kv", "add", "CONFIG")
        cluster.tally("kv", "put", "CONFIG", "motd", VALUE)
        origin = f"http://{cluster.nodes[0]['http_address']}/"
        self.browser.get(origin)

        self.until_shown("#nodes", "Node 3", "metadata leader")
        self.until_shown("#links", "source EU", "following")
        self.until_shown(
            "#counters", "all.home", "EU eu.home 123,456,789,012,345,678,901,234,567,890"
        )
        self.choose("EU")
        self.until_shown("#consumers", "<i > 1 0")
        self.choose("KV_CONFIG")
        self.until_shown("#keys", "motd", VALUE)
        self.assertEqual(self.browser.find_elements(By.CSS_SELECTOR, "main script, main b"), [])
        self.choose("HITS")
        self.until_shown("#counters", SUBJECT, "tally/1 41")
        cluster.tally("counter", "incr", SUBJECT)
        self.until_shown("#counters", "tally/1 42")
        points = (
            "return document.querySelector('#counters polyline').getAttribute('points').split(' ')"
        )
        heights = lambda: {point.partition(",")[2] for point in self.browser.execute_script(points)}
        self.wait.until(lambda _: len(heights()) > 1, "the chart is flat")

        self.assertEqual(self.browser.find_elements(By.CSS_SELECTOR, "main img"), [])
        self.assertEqual(self.browser.title, "Tallystream")
        requests = self.browser.execute_script(
            "return performance.getEntriesByType('resource').map(it => it.name)"
        )
        self.assertTrue(
            requests and all(request.startswith(origin) for request in requests), requests
        )
        self.assertEqual(
            [line for line in self.browser.get_log("browser") if line["source"] != "network"], []
        )

        kill(cluster.nodes[2])
        self.until_shown("#nodes", "offline")
        kill(cluster.nodes[1])
        self.until_shown("#trouble", "no quorum")

    def press(self, selector):
        self.wait.until(
            lambda browser: browser.find_element(By.CSS_SELECTOR, selector).click() is None
        )

    def search(self, text):
        field = self.browser.find_element(By.CSS_SELECTOR, "#counters input")
        field.clear()
        field.send_keys(text)

    def until_listed(self, *first_subjects, count):
        script = "return [...document.querySelectorAll('#counters code')].map(it => it.textContent)"

        def is_listed(browser):
            subjects = tuple(browser.execute_script(script))
            return len(subjects) == count and subjects[: len(first_subjects)] == first_subjects

        self.wait.until(is_listed, f"the list does not begin with {first_subjects}")

    def test_it_ranks_searches_and_charts_3000_counters_also_on_a_phone(self):
        cluster = self.enterContext(DevCluster())
        cluster.tally("stream", "add", "U", "--subjects", "u.>", "--counter", "--window", "3660d")
        rows = self.enterContext(tempfile.NamedTemporaryFile("w"))
        rows.write("subject,amount\n" + "".join(f"u.{n % 2}.c{n:04},{n}\n" for n in range(3000)))
        rows.flush()
        cluster.tally("counter", "import", rows.name)
        cluster.tally("counter", "incr", "u.mail.ann%40example%2Ecom", "7")
        cluster.tally("hold", "add", "<b>cart", "u.0.c0002=-5", "--ttl", "1h")
        self.browser.get(f"http://{cluster.nodes[0]['http_address']}/")

        self.until_listed("u.1.c2999", "u.0.c2998", count=50)
        self.until_shown("#totals", "all counters in U", "In all: 4,498,502")
        self.until_shown("#holds", "<b>cart", "in 59 min", "u.0.c0002 -5")
        self.until_shown("#nodes .node:last-child", "Disk", "Free", "Commit", "Fsync")
        self.press("[value=smallest]")
        self.until_listed("u.0.c0002", "u.0.c0000", count=50)
        self.press("[value=name]")
        self.until_listed("u.0.c0000", "u.0.c0002", count=50)
        self.press("#counters nav button")
        self.until_listed("u.0.c0100", count=50)

        self.search("C123")
        self.until_listed("u.0.c1230", count=10)
        self.search("n@example.c")
        self.until_listed("u.mail.ann%40example%2Ecom", count=1)
        self.until_shown("#counters", "ann@example.com")
        self.search("u.1.*")
        self.until_shown("#totals", "of u.1.*", "In all: 2,250,000")
        self.choose("u.1.c0003")
        self.until_shown("#totals", "of u.1.c0003", "In all: 3")

        self.press("[value=busiest]")

        def is_busiest_after_more(_):
            cluster.tally("counter", "batch", "u.1.c0777=9", "u.1.c0999=1")
            return self.text("#counters code") == "u.1.c0777"

        self.wait.until(is_busiest_after_more, "the busiest counter is not the first")

        phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": True}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        too_wide = """return [...document.querySelectorAll('html, .content')]
            .filter(it => it.scrollWidth > it.clientWidth || it.clientWidth > 360).length"""
        self.assertEqual(self.browser.execute_script(too_wide), 0)
        self.assertEqual(
            [line for line in self.browser.get_log("browser") if line["source"] != "network"], []
        )

    def test_it_shows_only_what_the_token_may_read(self):
        node = self.enterContext(SecuredNode())
        for name in ["OPEN", "CLOSED"]:
            node.tally("stream", "add", name)
        secret = node.tally("token", "add", "viewer", "--read", "OPEN")["secret"]
        # The browser is not told of the CA, so the certificate is checked here.
        with urllib.request.urlopen(
            f"https://{node.http}/healthz", context=ssl.create_default_context(cafile=node.ca)
        ) as ok:
            self.assertEqual(ok.read(), b"ok\n")

        self.browser.get(f"https://{node.http}/")
        for token, selector, text in [
            ("guess", "#trouble", "unknown"),
            (secret, "#streams", "OPEN"),
        ]:
            self.until_shown("#sign-in", "asks for a token")
            self.browser.find_element(By.ID, "token").send_keys(token + "\n")
            self.until_shown(selector, text)
        self.assertNotIn("CLOSED", self.browser.page_source)
        node.tally("token", "rm", "viewer")
        self.until_shown("#sign-in", "asks for a token")
        self.assertNotIn("OPEN", self.browser.page_source)
