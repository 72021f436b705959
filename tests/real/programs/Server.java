// Serves a count over HTTP, and is its own busiest client. The collector and the compiler have work.
import com.sun.net.httpserver.HttpServer;
import java.io.File;
import java.net.InetSocketAddress;
import java.net.URI;
import java.util.Random;
import java.util.concurrent.atomic.AtomicLong;
import java.util.stream.LongStream;

public class Server {
    public static void main(String[] arguments) throws Exception {
        String nonce = Long.toHexString(new Random().nextLong());
        AtomicLong count = new AtomicLong();
        HttpServer server = HttpServer.create(new InetSocketAddress("127.0.0.1", Integer.parseInt(arguments[0])), 0);
        server.createContext("/", exchange -> {
            boolean counts = exchange.getRequestURI().getPath().equals("/count");
            byte[] body = (counts ? Long.toString(count.incrementAndGet()) : nonce).getBytes();
            exchange.sendResponseHeaders(200, body.length);
            exchange.getResponseBody().write(body);
            exchange.close();
        });
        server.start();
        System.out.println("ready " + nonce);
        for (long step = 1; !new File("go").exists(); step++) {
            try (var reply = URI.create("http://127.0.0.1:" + arguments[0] + "/count").toURL().openStream()) {
                assert Long.parseLong(new String(reply.readAllBytes())) == step;
            }
            var words = LongStream.range(0, 100_000).parallel().mapToObj(Long::toString).toList();
            assert words.parallelStream().mapToLong(Long::parseLong).sum() == 4_999_950_000L;
            System.out.println("step " + step);
        }
        System.out.println("passed " + nonce);
        System.exit(0);
    }
}
